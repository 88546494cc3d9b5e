"""One reader for each format or layout: from a file to named columns with a row for each time."""
