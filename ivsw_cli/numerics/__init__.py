"""Small numerical tools shared by the estimators."""
