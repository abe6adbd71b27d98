"""Proper orthogonal decomposition of snapshot series far larger than memory."""
