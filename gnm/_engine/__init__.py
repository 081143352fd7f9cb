"""The automatic run: one driver, and the engines under it."""
