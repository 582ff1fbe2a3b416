"""Writing, opening and verifying a folder of results."""
