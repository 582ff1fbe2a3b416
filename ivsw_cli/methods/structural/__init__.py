"""The structural hazard ratio h: the SCSM with an effect proportional to the untreated hazard, dB = (h - 1) dLambda.

The equations and their symbols are in docs/methods.md, under "The structural hazard ratio".
"""
