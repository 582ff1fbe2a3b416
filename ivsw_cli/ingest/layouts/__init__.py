"""Typed values to a Trial."""
