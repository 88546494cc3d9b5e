"""Finding the table: from a file of any layout to named columns with a row for each time."""
