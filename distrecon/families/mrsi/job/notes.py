"""What the stages of a lipid job hand on, and leave for its report."""

import pydantic

from distrecon.engine.notes import Notes

NO_LIPID = "none, since no lipid was found"
"""The method of a scan that was passed through."""


class Calibration(Notes):
    """The filter, but for its arrays. Its weight is in `settings`."""

    stage = "calibrate"
    singular_values: list[float]
    largest_singular_value: float
    shim: dict[str, float]
    naa_kept: float
    naa_doubt: float | None = None
    """How much less than `naa_kept` the truth may be."""
    sweep: dict[str, list[float]]
    """The candidate weights, and what each did."""


class Spectra(pydantic.BaseModel):
    """Magnitudes without water: of the mean of `count` voxels, then of each of `voxels`."""

    ppm: list[float]
    """The first and the last."""
    voxels: list[list[int]]
    """That with the median lipid, and that with the most."""
    before: list[list[float]] = []
    after: list[list[float]]
    count: int


class Suppression(Notes):
    stage = "suppress"
    spectra: Spectra | None = None
    """Only one block keeps them."""


class Summary(Notes):
    stage = "summary"
    reduction_db: float
    naa_kept: float
