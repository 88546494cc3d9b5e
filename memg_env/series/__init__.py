"""Time series: reading them, cutting them into days, and what is learned from the training days."""
