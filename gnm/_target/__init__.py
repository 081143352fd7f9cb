"""The density to sample: the model, its differences, priors, bounds and noise."""
