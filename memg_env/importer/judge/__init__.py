"""Judging the result: what looks wrong in a series that was read."""
