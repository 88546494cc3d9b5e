"""What an agent observes, does and may know."""
