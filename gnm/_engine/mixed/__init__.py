"""The engine for mixed models: coefficients, and random effects of any factors."""
