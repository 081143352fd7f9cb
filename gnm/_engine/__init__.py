"""The automatic run: warm-up, sampling, the verdict and the evidence."""
