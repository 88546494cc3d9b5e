"""What a day may bring, and the profiles that it stays within at a stated confidence."""
