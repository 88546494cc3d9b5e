"""The kinds of value that a plant's fields hold, and their validation."""
