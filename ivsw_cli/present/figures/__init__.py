"""PNG figures, drawn from the tables of an analysis."""
