"""The file format, saves, checkpoints and their migrations."""
