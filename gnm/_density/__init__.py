"""The posterior density: likelihood, prior, transform and curvature."""
