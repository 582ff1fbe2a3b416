"""Check a stored bundle against its hashes and against a rerun."""
