"""`gnm.load`: a result from a file."""

from ._each import file
from ._each.fits import Fits
from ._files.run_file import load_record
from ._results.posterior import Posterior
from ._types import PathLike


def load(path: PathLike) -> Posterior | Fits:
    """Open a file that `Posterior.save`, `Fits.save` or ``checkpoint=`` wrote, during the run too.

    It needs no model and runs no code. A file that is damaged, foreign or of a newer format
    raises `ValueError`.

    Examples
    --------
    >>> import gnm, os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "fit.gnm")
    >>> gnm.fit_residuals(lambda x: x - 3, [0.0], seed=1).save(path)
    >>> gnm.load(path).converged
    True
    """
    return Fits(file.read(path)) if file.holds_fits(path) else Posterior(load_record(path))
