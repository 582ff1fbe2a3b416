"""Turn the columns of a table into typed values: numbers, dates, flags and categories."""
