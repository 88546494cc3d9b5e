"""Output files, worker processes and progress bars."""
