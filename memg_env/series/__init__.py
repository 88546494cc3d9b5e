"""A plant's series: its days and splits, and the models fitted on the training days."""
