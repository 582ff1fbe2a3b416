"""Draft a spec from a file. Whatever could change the result, and the file does not settle, is left as a TODO."""
