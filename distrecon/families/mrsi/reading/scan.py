"""Opens the one or two scans of a job, and refuses those that it cannot use."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.families.memory import check_memory
from distrecon.io.bids.names import images_at, is_folder
from distrecon.io.limits import FID_POINTS, TRANSIENTS
from distrecon.io.mrs import MrsImage, is_mrs, open_mrs
from distrecon.numerics.arrays import Array
from distrecon.storage import as_path, is_location, is_same

from ..methods.dual_density import Embedding, Match, match_scans
from ..methods.placing import place, with_echo
from ..methods.spectrum import LIPID_PPM, NAA_PPM, WATER_PPM, Axis
from ..settings import LipidInputs
from .fids import Fids
from .survey import Survey, Surveyor

# What `survey` adds up for each voxel.
_PLAN_VOXEL_BYTES = 512
# Beyond these, the header is at fault: no protocol is so coarse, or folds a spectrum so narrow.
_COARSEST_PPM, _NARROWEST_PPM, _NARROWEST_HZ = 1.0, 1.9, 500
_LEAST_CORRELATION = 0.8
_GOOD_CORRELATION = 0.97


class Scan(NamedTuple):
    fids: Fids
    axis: Axis
    seen: Survey

    @classmethod
    def stage(cls, image: MrsImage, axis: Axis) -> "Scan":
        surveyor = Surveyor(image, axis)
        fids, seen = Fids.stage(image, surveyor.add), surveyor.survey()
        return cls(replace(fids, is_finite=not seen.not_finite), axis, seen)

    @property
    def image(self) -> MrsImage:
        return self.fids.scan

    def on_axis(self, axis: Axis) -> "Scan":
        """Survey the staged scan again, with another spectral axis."""
        surveyor = Surveyor(self.image, axis)
        for number in range(self.image.image.count):
            surveyor.add(0, number, self.fids.staged.volume(number))
        return Scan(self.fids, axis, surveyor.survey())


def open_within_limits(source: Any, name: str, voxel_bytes: int = _PLAN_VOXEL_BYTES) -> MrsImage:
    scan = open_mrs(source, name)
    FID_POINTS.check(scan.name, scan.points)
    TRANSIENTS.check(scan.name, scan.transients)
    check_memory(scan.image, 2, voxel_bytes)
    return scan


def open_scans(inputs: LipidInputs, centre_ppm: float | None, warnings: list[str]) -> tuple[Scan, Scan | None]:
    """Stage the scan and any high-resolution one. Both headers are checked before any values are read."""
    if len(inputs.source) != 1:
        raise InputError("name one NIfTI-MRS file; a second scan, for dual density, goes after --high-res")
    source, high_res = inputs.source[0], inputs.high_res
    if is_location(source) and is_folder(as_path(source)):
        source, high_res = _in_folder(as_path(source), high_res)
    low = open_within_limits(source, "source")
    axis = _axis(low, centre_ppm)
    high = None if high_res is None else open_within_limits(high_res, "high_res")
    if high:
        _check_pair(low, high, centre_ppm)
    scan = _placed(low, axis, centre_ppm is not None, warnings)
    return scan, _unmirrored(Scan.stage(high, scan.axis)) if high else None


def _placed(image: MrsImage, stated: Axis, is_given: bool, warnings: list[str]) -> Scan:
    """Stage a scan on the spectral axis that its values show, which may not be that of its header."""
    seen = (scan := Scan.stage(image, stated)).seen
    axis = with_echo(stated, seen.sample)
    found, is_mirrored = place(axis, seen.sample)
    if found != axis:
        where = f"the peaks put the centre of the spectrum at {found.centre_ppm:g} ppm"
        if is_given:
            warnings.append(f"{where}, and --centre-ppm says {axis.centre_ppm:g}")
        else:
            warnings.append(f"{where}, which is used in place of {axis.centre_ppm:g}. --centre-ppm sets it")
            axis = with_echo(found, seen.sample)
    return _unmirrored(scan if axis == stated else scan.on_axis(axis), is_mirrored and not is_given)


def _unmirrored(scan: Scan, is_mirrored: bool = False) -> Scan:
    seen = scan.seen
    if is_mirrored or np.linalg.norm(seen.mirrored[seen.clear(seen.mirrored)]) > 3 * np.linalg.norm(seen.lipid):
        raise InputError(
            f"{scan.image.name}: its peaks lie on the wrong side of {scan.axis.centre_ppm:g} ppm, so the spectrum is "
            "mirrored against the NIfTI-MRS convention. Conjugate the data, as `mrs_tools conjugate` does. "
            "If the centre is another, set --centre-ppm"
        )
    return scan


def _in_folder(folder: Path, high_res: Any) -> tuple[Path, Any]:
    files = [path for path in images_at(folder) if is_mrs(path)]
    if is_location(high_res):
        files = [path for path in files if not is_same(path, high_res)]
    if len(files) == 1:
        return files[0], high_res
    if len(files) == 2 and high_res is None:
        voxels = {path: math.prod(open_mrs(path, "source").grid.shape) for path in files}
        low, high = sorted(files, key=voxels.__getitem__)
        if 1 < voxels[low] < voxels[high]:
            return low, high
    if not files:
        raise InputError(f"{folder}: no file in this folder has a NIfTI-MRS header extension")
    shown = ", ".join(path.name for path in files[:4]) + (", ..." if len(files) > 4 else "")
    raise InputError(f"{folder}: {len(files)} NIfTI-MRS files are here ({shown}). Name one, and see --high-res")


def _axis(scan: MrsImage, centre_ppm: float | None) -> Axis:
    header = scan.header
    if math.prod(scan.grid.shape) == 1:
        raise InputError(
            f"{scan.name}: this is single-voxel spectroscopy. The lipid basis comes from voxels in the scalp, "
            "so it takes spectroscopic imaging"
        )
    if header.in_kspace:
        raise InputError(f"{scan.name}: kSpace in its header extension says that this is k-space. Reconstruct it first")
    if header.nucleus.upper() != "1H":
        raise InputError(f"{scan.name}: the nucleus is {header.nucleus}, and lipid suppression is for 1H")
    centre_ppm = header.centre_ppm(WATER_PPM) if centre_ppm is None else centre_ppm
    axis = Axis(scan.points, header.dwell_s, header.frequency_mhz, centre_ppm)
    may_fold = axis.width_ppm > _NARROWEST_PPM and 1 / axis.dwell_s > _NARROWEST_HZ and -2 < centre_ppm < 10
    if not may_fold and not (axis.covers(LIPID_PPM[0]) and axis.covers(NAA_PPM + 0.2)):
        low, high = axis.centre_ppm - axis.width_ppm / 2, axis.centre_ppm + axis.width_ppm / 2
        raise InputError(
            f"{scan.name}: the spectrum runs from {low:.3g} to {high:.3g} ppm, and must hold lipid and NAA, from "
            f"{LIPID_PPM[0]} to {NAA_PPM + 0.2:.2g}. Check the dwell time, SpectrometerFrequency and SpecFreqChemShift"
        )
    if axis.width_ppm / axis.points > _COARSEST_PPM:
        raise InputError(
            f"{scan.name}: {axis.points} points over {axis.width_ppm:.3g} ppm cannot tell NAA from lipid. "
            "Check the dwell time and SpectrometerFrequency"
        )
    return axis


def _mismatch(low: MrsImage, high: MrsImage, cause: str) -> InputError:
    return InputError(f"{high.name}: does not match {low.name}, so it cannot be its --high-res: {cause}")


def low_to_high(low: MrsImage, high: MrsImage) -> Array:
    """Return the affine from the indices of one grid to those of the other. A single slice is not moved."""
    change = np.linalg.solve(high.grid.affine, low.grid.affine)
    change[:3, 3] *= np.array(high.grid.shape) > 1
    return change


def _check_pair(low: MrsImage, high: MrsImage, centre_ppm: float | None) -> None:
    ours, theirs = _axis(low, centre_ppm), _axis(high, centre_ppm)
    for what, first, second, tolerance in (
        ("number of points", ours.points, theirs.points, 0),
        ("dwell time in s", ours.dwell_s, theirs.dwell_s, 1e-4 * ours.dwell_s),
        ("spectrometer frequency in MHz", ours.frequency_mhz, theirs.frequency_mhz, 1e-4 * ours.frequency_mhz),
        ("central shift in ppm", ours.centre_ppm, theirs.centre_ppm, 0.01),
    ):
        if abs(first - second) > tolerance:
            raise _mismatch(low, high, f"its {what} is {second:g}, against {first:g}")
    higher = [{dim: n for dim, n in scan.higher.items() if n > 1} for scan in (low, high)]
    if list(higher[0].items()) != list(higher[1].items()):
        shown = [", ".join(f"{n} {dim}" for dim, n in dims.items()) or "none" for dims in higher]
        cause = f"its higher dimensions are {shown[1]}, against {shown[0]}. Combine coils and average both first"
        raise _mismatch(low, high, cause)
    coarse, fine = np.array(low.grid.shape), np.array(high.grid.shape)
    sizes = f"it has {high.grid.describe()}, against {low.grid.describe()}"
    if (fine < coarse).any():
        raise _mismatch(low, high, f"{sizes}. The finer scan goes after --high-res")
    change = np.linalg.solve(high.grid.affine, low.grid.affine)
    extents = change[:3, :3] * coarse / fine[:, None]
    if np.abs(extents - np.eye(3))[:, fine > 1].max() > 0.01:
        same = np.allclose(coarse * low.grid.voxel_size_mm, fine * high.grid.voxel_size_mm, 0.01)
        raise _mismatch(
            low, high, "its axes run in other directions" if same else f"the fields of view differ: {sizes}"
        )
    apart = change[:3] @ [*(coarse - 1) / 2, 1] - (fine - 1) / 2
    if (np.abs(apart) > np.where(fine > coarse, fine / coarse, 0.5)).any():
        distance = np.linalg.norm(apart * high.grid.voxel_size_mm)
        raise _mismatch(low, high, f"the centres of their fields of view are {distance:.3g} mm apart")


def match_pair(low: Scan, high: Scan, has_lipid: bool, warnings: list[str]) -> Match:
    origin = low_to_high(low.image, high.image)[:3, 3]
    if not has_lipid:
        if low.seen.clear(low.seen.lipid).any():
            raise _mismatch(low.image, high.image, "it shows none of the other's lipid. Leave it out")
        # The result still lies on the finer grid, as those of the other subjects do.
        return Match(Embedding(high.image.grid.shape, tuple(origin)), np.ones(low.image.grid.shape, bool), 0, 1)
    match = match_scans(low.seen.projections, high.seen.projections, origin)
    agreement = f"in the k-space that both have, their lipid has a correlation of {match.correlation:.2f}"
    if match.correlation < _LEAST_CORRELATION:
        raise _mismatch(low.image, high.image, f"{agreement}. Are they of one head, with coils combined alike?")
    if np.count_nonzero(match.sampled) == math.prod(high.image.grid.shape):
        raise _mismatch(low.image, high.image, "its resolution is no higher")
    if match.correlation < _GOOD_CORRELATION:
        warnings.append(f"the two scans agree poorly: {agreement}. Motion or a k-space filter would do that")
    if moved_mm := np.linalg.norm((match.embedding.origin - origin) * high.image.grid.voxel_size_mm):
        warnings.append(f"the two scans lie {moved_mm:.2g} mm from where their affines put them, and were aligned")
    return match
