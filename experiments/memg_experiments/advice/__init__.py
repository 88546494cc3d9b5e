"""The next setpoints of a real site, from its measured state."""
