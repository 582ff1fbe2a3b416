"""A module or package for each adjustment. All have the shape of `shape.py`, and `table.py` lists them."""
