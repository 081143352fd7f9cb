"""Every test here can see which engines its runs reached."""

import pytest

from gnm import _solve


@pytest.fixture
def driven(monkeypatch):
    """The class of each engine that the driver has been given."""
    engines, drive = [], _solve.drive

    def watched(engine, *arguments, **options):
        engines.append(type(engine))
        return drive(engine, *arguments, **options)

    monkeypatch.setattr(_solve, "drive", watched)
    return engines
