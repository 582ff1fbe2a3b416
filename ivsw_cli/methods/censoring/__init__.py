"""Inverse probability weights for dropout, and for censoring at the start of another therapy."""
