"""`fit_each`: many independent fits of one model, advanced together."""
