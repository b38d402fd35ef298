"""Fast quantitative MRI reconstruction on Dask and Zarr.

The names below, and those in `distrecon.families.qsm.stages`, are the public API. Everything else
may change.
"""

from ._version import __version__
from .api import (
    bids,
    convert,
    demo,
    dsi,
    dsi_scheme,
    dsi_train,
    export,
    lipid,
    monitor,
    qsm,
    run,
    simulate,
    start,
    status,
    t2,
    tgv,
    track,
    verify,
)
from .errors import DistreconError, InputError

__all__ = [
    "DistreconError",
    "InputError",
    "__version__",
    "bids",
    "convert",
    "demo",
    "dsi",
    "dsi_scheme",
    "dsi_train",
    "export",
    "lipid",
    "monitor",
    "qsm",
    "run",
    "simulate",
    "start",
    "status",
    "t2",
    "tgv",
    "track",
    "verify",
]
