"""Functions on arrays. They know nothing of models, moves or runs."""
