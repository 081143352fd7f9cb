"""The thesis's own algorithm: its move, back-off and loop. Start at `gauss_newton`."""
