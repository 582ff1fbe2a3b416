"""Runs the methods that a spec asks for."""
