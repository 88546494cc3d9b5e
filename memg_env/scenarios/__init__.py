"""Generators of new days, in the likeness of the training days."""
