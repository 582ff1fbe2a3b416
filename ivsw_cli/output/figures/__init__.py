"""PNG figures, drawn from the tables of a Result."""
