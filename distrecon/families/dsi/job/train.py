"""Plans the job that learns a model from fully sampled scans."""

import math
from functools import partial

import numpy as np

from distrecon.engine.job import ArraySpec, BlockIO, Job, Stage
from distrecon.errors import InputError
from distrecon.io.limits import TRAINING_SCANS
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Floats, as_floats

from ..methods.floor import NoiseFloor
from ..methods.ksvd import learn_dictionary
from ..methods.prior import FEW_VOXELS, learn_prior, turns
from ..methods.qspace.lattice import Lattice
from ..methods.qspace.placement import fold
from ..reading.noise import noise_map
from ..reading.scan import Acquisition, relative, survey_acquisition
from ..reading.trained_model import ARRAYS, KIND, MODEL_FORMAT, misfit
from ..settings import TrainInputs, TrainSettings


def plan(inputs: TrainInputs, settings: TrainSettings) -> Job:
    if not inputs.source:
        raise InputError("no scan: name one or more fully sampled 4-D files")
    TRAINING_SCANS.check("dsi-train", len(inputs.source))
    if inputs.mask and len(inputs.mask) != len(inputs.source):
        raise InputError(f"--mask: {len(inputs.mask)} masks for {len(inputs.source)} scans. Give one for each")
    random = np.random.default_rng(settings.seed)
    lattices: list[Lattice] = []
    entries, warnings, signals, counts = [], [], [], []
    for source, mask in zip(inputs.source, inputs.mask or [None] * len(inputs.source), strict=True):
        scan = survey_acquisition(source, inputs.bval, inputs.bvec, mask, settings)
        scan = scan.on_lattice("dsi-train", "dsi needs no model, and its --method wiener takes any table")
        name, own = scan.magnitudes.image.name, scan.placement.lattice
        lattice = (lattices := [*lattices, own])[0]
        if not scan.placement.complete:
            raise InputError(f"{name}: training needs a fully sampled scan, and this has {scan.inferred['sampled']}")
        if misfit(lattice, own) or len(own.points) != len(lattice.points):
            raise InputError(
                f"{name}: has a lattice of {own.describe()}, and the first scan's has {lattice.describe()}"
            )
        whole, share = Window.whole(scan.grid), math.ceil(settings.voxels / len(inputs.source))
        chosen = whole.places(np.sort(random.permutation(np.flatnonzero(whole.take(scan.mask)))[:share]))
        signals.append(_signals(scan, chosen, noise_map(scan, scan.placement.used, settings.noise, {})))
        counts.append(np.median(np.bincount(scan.placement.columns[scan.placement.used])))
        entries += scan.inputs
        warnings += [f"{name}: {warning}" for warning in scan.warnings]

    n_voxels = sum(map(len, signals))
    if n_voxels < FEW_VOXELS:
        warnings.append(f"{n_voxels} voxels are few to learn from, so simulated ones make up the covariance")
    settings = settings.model_copy(update={"atoms": min(settings.atoms, len(turns(lattice)) * n_voxels)})
    n_points = len(lattice.points)
    sizes = {"point": n_points, "other_point": n_points, "axis": 3, "atom": settings.atoms, "voxel": n_voxels}
    learned = ("mean", "covariance", "noise", *(("dictionary",) if settings.method == "dictionary" else ()))
    arrays = {name: ARRAYS[name] for name in (*learned, "points")}
    arrays["signals"] = ArraySpec(("voxel", "point"), scratch=True)
    learn = partial(_learn, lattice, settings, float(np.mean(counts)))
    memory = 32 * (n_voxels + 4 * settings.atoms) * n_points + 4 * settings.atoms**2 + 64 * n_points**2
    return Job(
        kind=KIND,
        sizes=sizes,
        arrays=arrays,
        stages=[Stage("learn", learn, learned, memory_bytes=memory)],
        inputs=entries,
        settings=settings.model_dump(),
        constants={"points": lattice.points, "signals": np.concatenate(signals)},
        attrs={"model_format": MODEL_FORMAT, "lattice": lattice.to_attrs()},
        inferred={"lattice": lattice.describe(), "training_voxels": n_voxels, "method": settings.method},
        warnings=warnings,
    )


def _signals(scan: Acquisition, places: Array, noise: Floats | None) -> Floats:
    """Read some voxels, by their places in a volume, on the lattice and without their noise floor."""
    index = np.unravel_index(places, scan.grid.shape, order="F")
    samples, means = fold(scan.placement, scan.placement.used, scan.gains)
    measured = as_floats(relative(scan.magnitudes.voxels(index), scan.s0[index]) @ means)
    with np.errstate(over="ignore"):
        sigma = np.zeros(len(places), np.float32) if noise is None else as_floats(noise[index] / scan.s0[index])
    return measured - NoiseFloor(scan.placement, samples).bias(measured, sigma)


def _learn(lattice: Lattice, settings: TrainSettings, averages: float, io: BlockIO) -> None:
    signals = io.read("signals")
    prior = learn_prior(lattice, signals, averages)
    for name, values in prior._asdict().items():
        io.write(name, values)
    if settings.method == "dictionary":
        shape = (settings.atoms, settings.sparsity, settings.iterations, settings.seed)
        io.write("dictionary", learn_dictionary(lattice, signals, prior, *shape))
