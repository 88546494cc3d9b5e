"""Reading values: from the cells of a column to numbers in one unit, at one step."""
