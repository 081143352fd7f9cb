"""The models of the calibration benchmark: those to tune on, and those set aside."""

from types import ModuleType

from benchmarks.models import edges, growth, instruments, kinetics, set_aside, spectra, waves
from benchmarks.models.model import Model


def _collect(*modules: ModuleType) -> dict[str, Model]:
    values = [value for module in modules for value in vars(module).values()]
    return {value.name: value for value in values if isinstance(value, Model)}


TUNING = _collect(growth, spectra, waves, kinetics, instruments, edges)
SET_ASIDE = _collect(set_aside)
MODELS = TUNING | SET_ASIDE
