"""A Trial and a spec to a Result."""
