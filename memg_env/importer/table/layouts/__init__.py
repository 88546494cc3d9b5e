"""One small recogniser for each way of laying a series out in rows and columns."""
