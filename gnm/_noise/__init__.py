"""A class for each kind of noise, and the likelihoods that they give."""
