"""Output files and progress bars."""
