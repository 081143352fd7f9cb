"""The loops over chains: warm-up, stopping, checkpoints and progress."""
