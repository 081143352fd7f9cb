"""A density that is fitted to the posterior, and can be drawn from."""
