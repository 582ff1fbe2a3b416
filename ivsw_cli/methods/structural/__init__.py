"""The structural hazard ratio: the SCSM with dB = (h - 1) dLambda. Symbols are those of docs/methods.md."""
