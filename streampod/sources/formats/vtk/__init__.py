"""Readers of VTK files."""
