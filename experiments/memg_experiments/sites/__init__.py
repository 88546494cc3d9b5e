"""Starting a plant of one's own, and checking it."""
