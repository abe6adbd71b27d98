"""Bytes on disk: segments, their index, checksums, commits, the lock and the format version."""
