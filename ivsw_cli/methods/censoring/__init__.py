"""Inverse probability of censoring weights for dropout, and for censoring at the start of another therapy."""
