"""Two-stage estimation: learn the effect of switching from those who progressed, and take it out of their times."""
