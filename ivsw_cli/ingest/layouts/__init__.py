"""Turn typed values into a Trial, whichever layout the rows have. `assemble.py` runs the steps in order."""
