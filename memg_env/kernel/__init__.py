"""The numba code that steps a batch of plants. It sees arrays, and knows no device."""
