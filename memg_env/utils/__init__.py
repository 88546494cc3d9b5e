"""General helpers, for all three packages. They know nothing of plants."""
