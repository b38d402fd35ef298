"""Quantitative susceptibility mapping. `stages` holds the public NumPy functions.

Nothing is imported here, so that reading `params` for `--help` loads no numerical library.
"""
