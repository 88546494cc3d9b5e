"""A clean table as days, splits and episodes."""
