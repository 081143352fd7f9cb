"""Markov moves on a batch of chains. Each leaves the target exactly invariant."""
