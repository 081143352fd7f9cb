"""Posterior sampling for nonlinear least squares: p(x) ~ chi(x) prior(x) exp(-|f(x)|^2 / 2)."""

import importlib as _importlib
import typing as _typing

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "Fits",
    "Posterior",
    "fit",
    "fit_each",
    "fit_residuals",
    "function",
    "load",
    "noise",
    "sampler",
]

# Each name loads its module on first use, so a script or a worker imports only what it needs.
_MODULES = {
    "ConvergenceWarning": "._messages",
    "Fits": "._each.fits",
    "Posterior": "._results.posterior",
    "fit": "._fit",
    "fit_each": "._fit_each",
    "fit_residuals": "._fit_residuals",
    "function": "._function",
    "load": "._load",
    "sampler": "._sampler",
}

if _typing.TYPE_CHECKING:
    from . import noise
    from ._each.fits import Fits
    from ._fit import fit
    from ._fit_each import fit_each
    from ._fit_residuals import fit_residuals
    from ._function import function
    from ._load import load
    from ._messages import ConvergenceWarning
    from ._results.posterior import Posterior
    from ._sampler import sampler
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "noise":
            return _importlib.import_module(".noise", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module 'gnm' has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(_MODULES[name], __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
