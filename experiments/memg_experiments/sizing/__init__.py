"""Choosing capacities (Xiang et al. 2020)."""
