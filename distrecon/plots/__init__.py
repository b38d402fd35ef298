"""Figures of a result, which is a Dataset or the path or URL of a store.

Each function returns a matplotlib Figure that shows itself in Jupyter, and that has `savefig` and `png`.
None touches pyplot or its settings. A figure that a result cannot give is an `InputError`.
"""

from .diffusion import colour_fa, odf_glyphs
from .maps import mosaic, planes, volume
from .series import time_course
from .solvers import convergence, lcurve
from .spectra import lipid_spectra, t2_spectra

__all__ = [
    "colour_fa",
    "convergence",
    "lcurve",
    "lipid_spectra",
    "mosaic",
    "odf_glyphs",
    "planes",
    "t2_spectra",
    "time_course",
    "volume",
]
