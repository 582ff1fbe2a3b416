"""Monte Carlo studies: scenarios, the trials generated from them, each trial's analysis, and a summary of them all."""
