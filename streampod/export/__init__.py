"""Writing fields and tables to the formats of other programs. `writing.write_product` is the way in."""
