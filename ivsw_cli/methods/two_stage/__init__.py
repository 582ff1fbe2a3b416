"""Two-stage estimation: estimate the effect of switching after progression, then remove it from the survival times."""
