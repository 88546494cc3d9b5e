"""Importing users' controllers, and finding the files that they need."""
