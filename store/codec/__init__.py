"""Blocks of numbers to compressed chunks and back."""
