"""Calling the user's model: differences, counts and workers."""
