"""The Posterior, with its summary, plots and exports."""
