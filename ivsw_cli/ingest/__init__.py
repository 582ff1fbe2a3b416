"""Files to a Trial, in three layers: bytes to a table, a table to typed columns, columns to a Trial."""
