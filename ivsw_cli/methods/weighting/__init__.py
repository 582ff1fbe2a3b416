"""Inverse probability of censoring weighting (IPCW), and the marginal structural model."""
