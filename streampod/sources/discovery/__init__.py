"""From what the user typed to the files of a series."""
