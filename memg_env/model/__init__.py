"""The primitives that devices lower to, and that the simulator and the oracle both read."""
