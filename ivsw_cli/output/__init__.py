"""Everything that is shown or stored, all made from finished results."""
