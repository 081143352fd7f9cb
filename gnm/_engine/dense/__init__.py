"""The engine for one dense problem: warm-up of one approximation, then a cycle of moves."""
