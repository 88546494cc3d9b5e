"""Studies on the oracle's model."""
