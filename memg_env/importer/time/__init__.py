"""Reading time: from the stamps of a table to moments on one clock."""
