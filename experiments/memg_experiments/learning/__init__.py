"""Training runs, and datasets for offline RL."""
