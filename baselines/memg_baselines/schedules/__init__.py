"""Whole episodes, planned at once: the oracle, and the p-efficient and two-level schedules."""
