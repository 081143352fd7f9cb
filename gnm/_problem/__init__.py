"""What a run is asked to sample: a table of parameters, and the term that the data add."""
