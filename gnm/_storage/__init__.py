"""The one file format of saves and checkpoints."""
