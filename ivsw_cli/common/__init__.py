"""Helpers that know nothing of trials: wording, files, progress and what the package holds."""
