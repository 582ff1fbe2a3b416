"""Standard survival methods, which know nothing of switching."""
