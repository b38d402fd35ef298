"""Surveys an ISMRMRD scan: its table, its noise, and a mask from the standard reconstruction of a few shots."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from distrecon.anatomy.brain_mask import brain_on
from distrecon.engine.job import ArraySpec
from distrecon.errors import InputError
from distrecon.families.dsi.methods.qspace.placement import Placement, place
from distrecon.families.dsi.reading.scan import describe, plausible_drift
from distrecon.io.grid import Grid
from distrecon.io.images import read_mask
from distrecon.io.ismrmrd.file import read_protocol
from distrecon.io.ismrmrd.header import PATIENT_TO_SCANNER
from distrecon.io.ismrmrd.scan import RawScan, open_raw
from distrecon.io.limits import DIFFUSION_VOLUMES
from distrecon.io.scan.gradients import GradientTable, fsl_axes, read_table
from distrecon.io.window import Plane
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.runtime.threads import parallel_map

from ..methods.kspace.coils import LEAST_CALIBRATION_LINES, central_lines, whitening
from ..methods.kspace.shots import Receiver, Shots
from ..settings import TgvInputs, TgvSettings
from .images import Survey
from .references import on_either_grid, read_sensitivities
from .sources import FromKspace

_LOW_B_SHOTS, _HIGH_B_SHOTS = 4, 12
_ENCODED = ("x", "line", "z")


def survey_kspace(path: Path, inputs: TgvInputs, settings: TgvSettings) -> Survey:
    scan, table = _open(path, inputs, settings.counter)
    grid, warnings, entries = scan.grid, list(scan.warnings), [scan.file.entry("kspace"), table.entry()]
    volumes = place(table, fsl_axes(grid), settings.bmax)
    # The shots that are used, by b-value.
    shots = np.flatnonzero(volumes.used[scan.volumes])
    shots = shots[np.argsort((volumes.points[scan.volumes[shots]] ** 2).sum(axis=1), kind="stable")]
    placement = Placement(volumes.lattice, volumes.points[scan.volumes[shots]], np.ones(len(shots), bool))
    scan = scan.tuned(shots[0])
    rows, n_unweighted = scan.rows[:, shots], np.count_nonzero(placement.unweighted)

    mask = maps = None
    if inputs.mask is not None:
        mask, entry = on_either_grid(partial(read_mask, inputs.mask, "mask"), scan)
        mask = mask if mask.shape == grid.shape else mask[:, scan.kept]
        entries.append(entry)
    if inputs.sensitivities is not None:
        maps, entry = on_either_grid(partial(read_sensitivities, inputs.sensitivities, coils=scan.coils), scan)
        if maps.shape[1] < rows.shape[2] and (rows < 0).any():
            warnings.append("the sensitivities leave out the phase oversampling, so what lies there may fold in")
        maps = _with_oversampling(maps, scan, mode="edge")
        entries.append(entry)
    calibration = _calibration(scan, rows[:, :n_unweighted], needed=maps is None and scan.coils > 1)
    receiver = _receiver(scan, rows)
    images, coils, lengths = _first_images(scan, rows[:, : n_unweighted + _LOW_B_SHOTS], calibration, receiver, maps)

    whole_s0, images = images[..., :n_unweighted].mean(axis=3), images[:, scan.kept]
    s0, low_b = whole_s0[:, scan.kept], images[..., n_unweighted:].mean(axis=3)
    # Fluid is bright in one of these images and darker in the other, so that the brain is more even in their mean.
    inside = (_object(grid, np.sqrt(s0) * np.sqrt(low_b)) if mask is None else mask) & (s0 > 0)
    if not inside.any():
        raise InputError(f"{scan.file.path}: there is no signal in the mask at b=0. Check the table, or set --mask")
    line_share = float(np.mean(rows >= 0))
    support = _with_oversampling(inside, scan)
    if line_share < 1:
        support = _support(whole_s0, support, receiver.noise / math.sqrt(line_share))

    inferred, doubts = describe(grid, volumes)
    warnings += doubts
    _describe_encoding(scan, rows, inferred, warnings)
    inferred |= {
        "kspace": f"{len(shots)} shots a slice, {100 * line_share:.3g} % of their lines, "
        f"volumes by the {scan.counter} counter",
        "coils": f"{scan.coils}, with {'estimated' if maps is None else 'given'} sensitivities",
        "noise_from": "the noise scan" if len(scan.noise) else "the edge of k-space at the highest b",
        "mask": f"{'automatic' if mask is None else 'given'}, {np.count_nonzero(inside):,} voxels",
    }
    drift = np.ones(len(shots))
    if settings.drift == "fit":
        times = rows[0].max(axis=1).argsort().argsort()
        means = images[inside][:, :n_unweighted].mean(axis=0, dtype=float)
        drift = plausible_drift(times[:n_unweighted], means, len(shots), inferred, warnings)[times]
    if scan.coils * line_share < 0.55:
        warnings.append("there are too few coils for so few lines of k-space, so the images will stay folded")

    constants = {"rows": rows, "sensitivities": coils, "support": support}
    scratch = {
        "rows": ArraySpec(("z", "shot", "line"), "int64", {"z": 1}),
        "sensitivities": ArraySpec(("z", "coil", "x", "line"), "complex64", {"z": 1}),
        "support": ArraySpec(_ENCODED, "bool", {"z": 1}),
    }
    return Survey(
        FromKspace(scan.file, placement, drift, receiver, scan.kept),
        grid,
        Plane(2),
        placement,
        inside,
        support[:, scan.kept],
        s0 / np.float32(drift[:n_unweighted].mean()),
        receiver.noise,
        _source_bytes(scan, len(shots), support, line_share),
        entries,
        inferred,
        warnings,
        line_share,
        gain=None if maps is None else lengths[:, scan.kept],
        sizes={"shot": len(shots), "line": rows.shape[2], "coil": scan.coils},
        raw=scan,
        scratch=scratch,
        constants=constants,
    )


def _open(path: Path, inputs: TgvInputs, counter: str) -> tuple[RawScan, GradientTable]:
    """The table is the one that is given or lies beside the scan, or else the header's."""
    files = {}
    for suffix, given in (("bval", inputs.bval), ("bvec", inputs.bvec)):
        if given is not None or (given := path.with_suffix(f".{suffix}")).is_file():
            files[suffix] = given
    if len(files) == 2:
        table = read_table(*files.values())
        DIFFUSION_VOLUMES.check(table.name, len(table.b_values))
        return open_raw(path, counter, len(table.b_values)), table
    if not path.exists():
        raise InputError(f"{path.absolute()}: no such file")
    if files or not len(rows := read_protocol(path).diffusion):
        suffix, header = "bvec" if "bval" in files else "bval", "" if files else ", and its header has no table"
        raise InputError(f"{path.absolute()}: no .{suffix} file of the same name is beside it{header}. Give --{suffix}")
    DIFFUSION_VOLUMES.check(name := str(path.absolute()), len(rows))
    scan = open_raw(path, counter, len(rows))
    # A file with no orientation has nothing but the image's axes to refer to.
    directions = rows[:, 1:] * (PATIENT_TO_SCANNER if scan.grid.code else 1)
    try:
        table = read_table(rows[:, 0], (directions @ fsl_axes(scan.grid)).T)
    except InputError as error:
        raise InputError(f"{name}: the header's diffusion table: {str(error).partition(': ')[2]}") from None
    return scan, table._replace(name=name)


def _with_oversampling(image: Array, scan: RawScan, mode: Any = "constant") -> Array:
    """On the encoded grid, if it is not there already."""
    margins = [(0, 0)] * image.ndim
    if image.shape[1] < (height := scan.encoded.shape[1]):
        margins[1] = (scan.kept.start, height - scan.kept.stop)
    return np.pad(image, margins, mode)


def _describe_encoding(scan: RawScan, rows: Array, inferred: dict[str, Any], warnings: list[str]) -> None:
    if extra := scan.encoded.shape[1] - scan.grid.shape[1]:
        inferred["phase_oversampling"] = f"{extra} of {scan.encoded.shape[1]} lines, cropped"
    if not (epi := scan.file.epi):
        return
    parts = [f"{len(epi.sweep.forward)} samples a line" + ", regridded from the ramps" * epi.sweep.has_ramps]
    if epi.is_bipolar and epi.has_navigators:
        parts.append("ghosts corrected from the navigators")
    elif epi.is_bipolar and np.diff(np.flatnonzero(rows[len(rows) // 2, 0] >= 0)).max(initial=1) == 1:
        parts.append("ghosts corrected from the image at b=0, since there are no navigators")
    elif epi.is_bipolar:
        warnings.append("the EPI has no navigators, and skips lines at b=0, so its ghosts could not be corrected")
    inferred["epi"] = "; ".join(parts)


def _calibration(scan: RawScan, unweighted: Array, needed: bool) -> Array:
    """For each slice, the lines of a b=0 shot or the marked ones, whichever have the wider centre."""
    candidates = np.concatenate([unweighted, scan.calibration[:, None]], axis=1)
    chosen = np.array([max(shots, key=lambda rows: central_lines(rows >= 0)) for shots in candidates])
    least = min(LEAST_CALIBRATION_LINES, chosen.shape[1] // 2 * 2)
    if needed and (width := min(central_lines(rows >= 0) for rows in chosen)) < max(least, 2):
        raise InputError(
            f"{scan.file.path}: the coils cannot be calibrated: that takes {least} adjacent lines at the centre of "
            f"k-space, at b=0 or marked for calibration, and there are {width}. Give --sensitivities"
        )
    return chosen


def _receiver(scan: RawScan, rows: Array) -> Receiver:
    """Without a noise scan, the outer quarter of the lines at the highest b stands in for one."""
    quiet = scan.noise
    if not len(quiet):
        last = rows[len(rows) // 2, -_HIGH_B_SHOTS:]
        distances = np.abs(np.nonzero(last >= 0)[1] - last.shape[1] // 2)
        quiet = last[last >= 0][distances >= np.quantile(distances, 0.75)]
    with scan.file.open() as readouts:
        return Receiver(*whitening(readouts.covariance(quiet, scan.sample_time_us, has_signal=not len(scan.noise))))


def _first_images(
    scan: RawScan, rows: Array, calibration: Array, receiver: Receiver, maps: Array | None
) -> tuple[Floats, Array, Floats]:
    """The magnitudes of some shots by x, y, z and shot; each slice's unit coil vectors; and the lengths of those."""
    everywhere = np.ones(scan.encoded.shape[:2], bool)
    coils = np.empty((len(rows), scan.coils, *everywhere.shape), np.complex64)

    def one(z: int) -> tuple[Floats, Floats]:
        given = None if maps is None else np.moveaxis(maps[:, :, z], 2, 0)
        read = readouts.for_slice(rows[z, 0])
        coils[z], lengths = receiver.sensitivities(read, calibration[z], given)
        shots = Shots(read, rows[z], receiver, coils[z], everywhere, np.ones(rows.shape[1]), slice(None))
        return np.abs(shots.standard).reshape(*everywhere.shape, -1), lengths

    with scan.file.open() as readouts:
        images, lengths = zip(*parallel_map(one, range(len(rows))), strict=True)
    return np.stack(images, axis=2), coils, np.stack(lengths, axis=2)


def _object(grid: Grid, image: Floats) -> Mask:
    """The brain. If that is under half of what is bright, the scan is of a test object, and all of it is taken."""
    brain = brain_on(grid, image)
    bright = image > np.median(image[brain]) / 2 if brain.any() else brain
    if np.count_nonzero(bright & brain) >= np.count_nonzero(bright) / 2:
        return brain
    within_slice = scipy.ndimage.generate_binary_structure(2, 1)[..., None]
    return scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(bright, within_slice) | bright, within_slice)


def _support(s0: Floats, mask: Mask, noise: float) -> Mask:
    """The mask and all else that gives signal, such as the scalp."""
    lit = scipy.ndimage.gaussian_filter(s0, (0.7, 0.7, 0)) > max(0.05 * float(np.median(s0[mask])), 3 * noise)
    return scipy.ndimage.binary_dilation(lit | mask, np.ones((3, 3, 1))) & mask.any(axis=(0, 1))


def _source_bytes(scan: RawScan, shots: int, region: Mask, line_share: float) -> int:
    """Complex values: the shots as images and as pixels of the region, and a few shots' coils on their way."""
    (width, height, _), pixels = scan.encoded.shape, int(region.sum(axis=(0, 1)).max())
    coils = 12 * scan.coils * max(scan.file.header.samples, 2 * width * bool(scan.file.epi)) * height
    unfolding = 0 if line_share == 1 else pixels * (6 * shots + height)
    return 8 * (shots * (2 * width * height + 3 * pixels) + coils + unfolding)
