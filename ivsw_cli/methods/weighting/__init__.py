"""Inverse probability of censoring weights, and the marginal structural model."""
