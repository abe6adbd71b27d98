"""What a file's arrays mean: which are fields, which axis is time, and where the points lie."""
