"""Readers: each format behind the `Series` protocol."""
