"""Products of forests, under the cap: correlation matrices and linear combinations."""
