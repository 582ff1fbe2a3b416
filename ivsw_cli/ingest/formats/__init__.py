"""The readers of each file format, which turn the bytes of a data file into a Table."""
