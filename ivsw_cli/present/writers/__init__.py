"""Blocks to HTML and to Word. These know no method, and word nothing."""
