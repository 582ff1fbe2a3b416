"""The terminal, figures and report, made from finished results alone."""
