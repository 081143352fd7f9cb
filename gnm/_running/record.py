"""The names in a `Posterior` that release 0.1 pickled."""

from .._engine.record import Description, Mode, MoveUse, Record, Verdict

__all__ = ["Description", "Mode", "MoveUse", "Record", "Verdict"]
