"""Parts of a problem, built for the tests that take one part alone."""

from gnm._model.curve_functions import CurveFunction, VectorisedFunction
from gnm._problem.curve import Curve
from gnm._problem.parameters import Entries, read_parameters


def build_prior(names, bounds=None, prior=None):
    return read_parameters(Entries(), names, {"bounds": bounds, "prior": prior}).prior


def build_curve(f, jac, data, arguments, vectorized=False):
    kind = VectorisedFunction if vectorized else CurveFunction
    return Curve(kind(f, jac, arguments, data.shape, data.parts), data)
