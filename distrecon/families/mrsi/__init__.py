"""Lipid suppression in proton spectroscopic imaging.

Nothing is imported here, so that reading `params` for `--help` loads no numerical library.
"""
