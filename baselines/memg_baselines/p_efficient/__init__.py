"""The chance-constrained day-ahead schedule of Wang et al. (2021)."""
