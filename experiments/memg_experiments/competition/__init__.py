"""Competitions: their rules, the entries' processes, and results that anyone can check."""
