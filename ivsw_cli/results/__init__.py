"""Typed, frozen results. results.json and its schema are both made from these types."""
