"""Monte Carlo studies: scenarios, one replicate, running many, and their summary."""
