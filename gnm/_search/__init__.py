"""Finding the fit: the optimiser, screening, copies and profile scans."""
