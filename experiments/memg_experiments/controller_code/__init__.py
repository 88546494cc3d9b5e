"""Importing users' controllers, with the files that they need."""
