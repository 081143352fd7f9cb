"""Posterior sampling for nonlinear least squares: p(x) ~ chi(x) prior(x) exp(-|f(x)|^2 / 2)."""

from ._fit import fit
from ._fit_residuals import fit_residuals
from ._function import function
from ._load import load
from ._messages import ConvergenceWarning
from ._results.posterior import Posterior
from ._sampler import sampler

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "Posterior", "fit", "fit_residuals", "function", "load", "sampler"]
