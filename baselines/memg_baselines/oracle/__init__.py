"""The perfect-foresight optimum of an episode."""
