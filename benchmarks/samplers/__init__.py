"""The samplers under comparison, a file each. Each imports its package only when it is used."""
