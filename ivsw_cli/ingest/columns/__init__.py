"""A table to typed values."""
