"""Controllers that follow rules."""
