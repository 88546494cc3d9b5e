"""Training runs and datasets."""
