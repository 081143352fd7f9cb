"""Warnings that point at the caller's line, and notes on the caller's exceptions."""

import contextlib
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_silent = ContextVar("silent", default=False)


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted yet. The message says why, and what to try.

    Examples
    --------
    Make an unconverged fit an error:

    >>> import warnings, gnm
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gnm.ConvergenceWarning)
    """

    __module__ = "gnm"


@contextlib.contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Drop gnm's own warnings. Unlike `warnings.catch_warnings`, it holds for this thread alone."""
    token = _silent.set(silent)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside the package, however deep the call is."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def add_note(error: BaseException, note: str) -> None:
    """Add a line to an exception without changing its type."""
    if sys.version_info >= (3, 11):
        error.add_note(note)
        return
    error.__notes__ = [*getattr(error, "__notes__", []), note]
    # Python 3.10 does not print notes, so a plain message carries it as well.
    if len(error.args) <= 1 and all(isinstance(text, str) for text in error.args):
        error.args = ("\n".join([*error.args, note]),)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names as in a sentence: "a, b and c"."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with as many underscores as make it unlike those that are taken."""
    while name in taken:
        name += "_"
    return name


def point_text(names: Iterable[str], x: Iterable[float]) -> str:
    """A point as in a sentence: "a = 1 and b = 2.5"."""
    return listing((f"{name} = {value:.6g}" for name, value in zip(names, x, strict=True)), 8)


def optional(package: str, user: str) -> Any:
    """A package that gnm does not depend on. `user` is the option or method that needs it."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ImportError(
            f"{user} needs the package {package}: install it with `pip install {package}`"
        ) from None
