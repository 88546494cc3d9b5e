"""Playing controllers on episodes, and scoring them against the oracle."""
