"""Files to a Trial, through three rooms in order: `formats`, `columns` and `layouts`."""
