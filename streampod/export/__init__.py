"""Writing fields and tables in formats that other programs open."""
