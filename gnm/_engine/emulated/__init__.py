"""Costly models: an emulator of the predictions, refined and checked with a few true calls."""
