"""Trained policies as plain arrays. Playing them needs no torch."""
