"""Each analysis's part of the report."""
