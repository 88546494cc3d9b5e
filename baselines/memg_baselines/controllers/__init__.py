"""The baseline controllers. Each is built from a task, and sees only observations."""
