"""Writing fields and tables to the formats of other programs. `write.Export` is the way in."""
