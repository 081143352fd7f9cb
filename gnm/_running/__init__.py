"""The place of some types in release 0.1, by which its pickled results still name them."""
