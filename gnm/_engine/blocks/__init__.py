"""The engine for many data sets, which works on the blocks of an arrow-shaped matrix."""
