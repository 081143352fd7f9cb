"""Problems with known answers, and scripts that measure gnm and its peers on them.

Run a script from the top of the repository as ``python -m benchmarks.NAME``; each has ``-h``.
"""
