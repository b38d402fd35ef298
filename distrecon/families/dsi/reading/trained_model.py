"""A trained model's store. docs/store.md describes the format."""

from typing import NamedTuple

import numpy as np
from isal import isal_zlib

from distrecon.engine.job import ArraySpec
from distrecon.engine.store.reading import open_contents
from distrecon.engine.store.store import Store
from distrecon.errors import DamageError, InputError
from distrecon.numerics.arrays import Floats, as_floats

from ..methods.prior import Prior
from ..methods.qspace.lattice import Lattice

KIND, MODEL_FORMAT = "dsi-model", 1
ARRAYS = {
    "mean": ArraySpec(("point",), "float64", attrs={"long_name": "mean signal"}),
    "covariance": ArraySpec(("point", "other_point"), "float64", attrs={"long_name": "covariance without noise"}),
    "noise": ArraySpec((), "float64", attrs={"long_name": "standard deviation of one measurement, over s0"}),
    "dictionary": ArraySpec(("atom", "point"), attrs={"long_name": "atoms, as signals"}),
    "points": ArraySpec(("point", "axis"), "int32", attrs={"long_name": "lattice point, in steps"}),
}
_STEP_TOLERANCE = 0.05
_LEAST_RANGE = 0.7


class Model(NamedTuple):
    method: str
    prior: Prior
    dictionary: Floats | None
    entry: dict[str, str]
    has_floor: bool
    """Whether it learned from signals with their noise floor, which it then puts into what it fills."""


def misfit(trained: Lattice, scan: Lattice) -> str | None:
    """Explain why what is learned on one lattice does not hold on another. Their orientations do not matter."""
    if abs(scan.b_step / trained.b_step - 1) > _STEP_TOLERANCE:
        return f"the b-values differ by more than {100 * _STEP_TOLERANCE:.0f} %"
    if scan.radius_squared > trained.radius_squared or scan.half_width > trained.half_width:
        return "the scan reaches further"
    if scan.radius_squared < _LEAST_RANGE * trained.radius_squared:
        return "the scan covers too little of that range"
    return None


def load_model(location: str, lattice: Lattice) -> Model:
    """Load a model at the points of a scan's lattice."""
    store = Store(location)
    manifest = store.require_complete()
    if manifest["kind"] != KIND:
        raise InputError(f"{store}: holds a {manifest['kind']} result, and --model needs a store made by dsi-train")
    if manifest["model_format"] != MODEL_FORMAT:
        raise InputError(
            f"{store}: has model format {manifest['model_format']}, and this version of distrecon knows "
            f"format {MODEL_FORMAT}. Upgrade distrecon"
        )
    trained = Lattice.from_attrs(manifest["lattice"])
    if cause := misfit(trained, lattice):
        raise InputError(
            f"{store}: the model does not fit this scan: {cause}. It was trained on a lattice of {trained.describe()}, "
            f"and the scan's has {lattice.describe()}. Train on this protocol, or leave out --model"
        )
    try:
        arrays = open_contents(store).arrays
        values = {name: arrays[name][...] for name in ARRAYS if name in arrays}
    except DamageError as error:
        raise InputError(str(error)) from None
    if not all(np.isfinite(array).all() for array in values.values()):
        raise InputError(f"{store}: the model is damaged: some of its chunks are missing. Train it again")
    checksum = isal_zlib.crc32(b"".join(array.tobytes() for array in values.values()))
    columns = trained.index(lattice.points)
    return Model(
        manifest["settings"]["method"],
        Prior(values["mean"][columns], values["covariance"][np.ix_(columns, columns)], float(values["noise"])),
        as_floats(values["dictionary"][:, columns]) if "dictionary" in values else None,
        {"role": "model", "name": store.url, "checksum": f"{checksum:08x}"},
        manifest["settings"]["noise"] == 0,
    )
