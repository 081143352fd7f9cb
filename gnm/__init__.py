"""Posterior sampling for nonlinear least squares: p(x) ~ chi(x) prior(x) exp(-|f(x)|^2 / 2)."""

from ._function import function
from ._messages import ConvergenceWarning
from ._sampler import sampler

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "function", "sampler"]
