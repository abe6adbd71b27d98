"""Graded trees of point blocks, after Krah, Engels, Schneider and Reiss; and WABBIT's files and commands."""
