"""Warm-up: find the modes, spread the chains, and choose and tune the moves."""
