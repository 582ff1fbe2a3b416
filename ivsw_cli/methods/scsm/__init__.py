"""The structural cumulative survival model. Symbols are those of docs/methods.md."""
