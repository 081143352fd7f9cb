"""The moves, one in each file."""
