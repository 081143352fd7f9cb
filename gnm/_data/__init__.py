"""The user's data and the parameters of the user's function."""
