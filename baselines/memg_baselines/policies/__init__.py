"""Running trained models, and the shipped weights."""
