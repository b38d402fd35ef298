"""Cartesian or EPI k-space in an ISMRMRD file, sorted into slices, shots and lines.

A shot is one image's worth of lines. Averages and repetitions are shots of their own, since each
diffusion-weighted excitation has another phase.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.numerics.arrays import Array, Mask
from distrecon.storage import as_path, is_location

from .epi import Epi, find_navigators, sweep_of
from .file import RawFile, read_trajectory, survey_file
from .header import Protocol, place_slices
from .heads import COUNTERS, NOT_IMAGING, counted, first_sample, flagged, kept_samples
from .readouts import EpiReadouts

SUFFIXES = (".h5", ".hdf5", ".mrd")
_MOST_NOISE_READOUTS = 512
_MOST_UNDERSAMPLING = 256


@dataclass(frozen=True)
class RawScan:
    file: RawFile
    encoded: Grid
    """Of the coils' images: x is the readout, and y the phase encoding."""
    kept: slice
    """The part of y that is not phase oversampling."""
    counter: str
    coils: int
    sample_time_us: float
    rows: Array
    """By slice, shot and line: the acquisition's row in the file, or −1."""
    volumes: Array
    """The counter's value in each shot, from zero."""
    calibration: Array
    """By slice and line: the rows that are marked for calibrating the coils, or −1."""
    noise: Array
    """The rows of the noise scan."""
    warnings: list[str]

    @property
    def grid(self) -> Grid:
        """Without the phase oversampling."""
        (width, _, slices), affine = self.encoded.shape, self.encoded.affine.copy()
        affine[:, 3] += self.kept.start * affine[:, 1]
        return replace(self.encoded, shape=(width, self.kept.stop - self.kept.start, slices), affine=affine)

    def tuned(self, brightest: int) -> "RawScan":
        """Fit the EPI readout's trajectory to the middle slice of a shot at b=0. Return the corrected scan."""
        with self.file.open() as readouts:
            if not isinstance(readouts, EpiReadouts):
                return self
            along, middle = self.encoded.affine[:3, 0], np.array(self.encoded.shape) // 2
            off_centre = self.encoded.code and self.encoded.affine[:3] @ [*middle, 1] @ along / (along @ along)
            epi = readouts.tuned(self.rows[middle[2], brightest], float(off_centre))
        return replace(self, file=replace(self.file, epi=epi))


def find_raw(source: Any) -> Path | None:
    """Find the ISMRMRD file that a path names, or that its folder holds."""
    if not is_location(source):
        return None
    path = as_path(source)
    if not path.is_dir():
        return path if path.suffix.lower() in SUFFIXES else None
    files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in SUFFIXES and file.name[0] != "."]
    scans = [file for file in files if file.with_suffix(".bval").is_file()]
    if not scans and not any(path.glob("*.bval")):
        scans = files
    if len(scans) > 1:
        raise InputError(f"{path}: {len(scans)} scans are here ({scans[0].name}, ...). Name the file of one")
    return scans[0] if scans else None


def open_raw(path: Path, counter: str = "contrast", n_volumes: int | None = None) -> RawScan:
    """Open and check a scan that must have `n_volumes` volumes, which `counter` tells apart."""
    file, protocol, heads = survey_file(path)
    name, height = str(file.path), file.header.shape[1]
    is_image = ~flagged(heads, *NOT_IMAGING)
    both = flagged(heads, "PARALLEL_CALIBRATION_AND_IMAGING")
    marked = is_image & (both | flagged(heads, "PARALLEL_CALIBRATION"))
    imaging = np.flatnonzero(is_image & (both | ~marked))
    own = heads[imaging]
    _check_readouts(name, own)
    is_epi = protocol.is_epi or flagged(own, "REVERSE").any()
    if not is_epi and not _fit_readout(own, file.header.samples).all():
        raise InputError(
            f"{name}: the readouts do not fit the header's {file.header.samples} samples about their center_sample"
        )

    # siemens_to_ismrmrd puts the scanner's own centre line here. Its XML header misses that of partial Fourier EPI.
    centres = counted(heads, "user_5")
    is_converted = protocol.is_siemens and centres[imaging].min() == centres[imaging].max() > 0
    lines = counted(heads, "kspace_encode_step_1") + height // 2
    lines -= np.where(centres > 0, centres, centres[imaging[0]]) if is_converted else file.header.centre_line
    within = (lines >= 0) & (lines < height)
    if not within[imaging].all():
        raise InputError(f"{name}: some lines lie outside the header's {height} lines about its centre of k-space")
    numbers, firsts, slices = np.unique(counted(own, "slice"), return_index=True, return_inverse=True)
    grid, places, warnings = place_slices(name, file.header, own[firsts], is_turned=is_converted)

    counter = _choose_counter(own, counter, protocol, n_volumes)
    repeats = counted(own, "repetition") << 16 | counted(own, "average")
    keys, shots = np.unique(_volumes(name, own, counter, n_volumes) << 32 | repeats, return_inverse=True)
    if (present := len(np.unique(slices * len(keys) + shots))) < len(numbers) * len(keys):
        raise InputError(
            f"{name}: only {present} of the {len(numbers)} slices × {len(keys)} images are there. "
            "The scan may have been cut short"
        )
    claimed, held = len(numbers) * len(keys) * height * file.header.samples, int(own["number_of_samples"].sum())
    if claimed > _MOST_UNDERSAMPLING * held:
        raise InputError(f"{name}: its header claims {claimed:,} points of k-space, and it holds only {held:,}")
    if len(numbers) < protocol.slices:
        warnings.append(f"the header speaks of {protocol.slices} slices, and the file holds {len(numbers)}")
    rows = np.full((len(numbers), len(keys), height), -1)
    rows[places[slices], shots, lines[imaging]] = imaging
    if np.count_nonzero(rows >= 0) < len(imaging):
        raise InputError(f"{name}: some lines are there twice with the same counters. Check --counter")

    # Siemens gives each direction of the readout a segment of its own.
    trains = 2 * shots + flagged(own, "REVERSE")
    if len(np.unique(trains << 16 | counted(own, "segment"))) > len(np.unique(trains)):
        warnings.append(
            "each image has several segments, which are joined as one shot. Motion between them gives ghosts"
        )

    coils = int(own["active_channels"][0])
    same_coils = heads["active_channels"] == coils
    calibration = np.full((len(numbers), height), -1)
    marked &= same_coils & within & np.isin(heads["idx"]["slice"], numbers)
    if is_epi:
        epi, marked = _epi(file, protocol, heads, imaging, marked, counter)
        # The times of the gradient decide the images too.
        checksum = isal_zlib.crc32(epi.sweep.forward.round(4) + 0.0, int(file.checksum, 16))
        file = replace(file, epi=epi, checksum=f"{checksum:08x}")
    else:
        marked &= (heads["encoding_space_ref"] == 0) & ~flagged(heads, "REVERSE")
        marked &= _fit_readout(heads, file.header.samples)
    # Where a line is marked many times, the earliest stands.
    found = np.flatnonzero(marked)
    cells = places[np.searchsorted(numbers, heads["idx"]["slice"][found])] * height + lines[found]
    cells, earliest = np.unique(cells, return_index=True)
    calibration.flat[cells] = found[earliest]
    noise = np.flatnonzero(flagged(heads, "NOISE_MEASUREMENT") & same_coils)[:_MOST_NOISE_READOUTS]
    first = height // 2 - protocol.kept_lines // 2
    kept, sample_time_us = slice(first, first + protocol.kept_lines), float(own["sample_time_us"][0])
    return RawScan(file, grid, kept, counter, coils, sample_time_us, rows, keys >> 32, calibration, noise, warnings)


def _epi(
    file: RawFile, protocol: Protocol, heads: Array, imaging: Array, marked: Mask, counter: str
) -> tuple[Epi, Mask]:
    """Read the EPI parameters. Also return which lines `marked` for calibration can be used."""
    own, is_reversed = heads[imaging], flagged(heads, "REVERSE")
    traced = read_trajectory(file.path, imaging[np.argmin(is_reversed[imaging])])
    sweep = sweep_of(str(file.path), file.header, protocol.gradient, own, traced)
    is_bipolar, count = bool(is_reversed[imaging].any()), len(sweep.forward)
    alike = (kept_samples(heads) == count) & (heads["active_channels"] == own["active_channels"][0])
    if is_bipolar and not (marked & alike & is_reversed).any():
        marked = marked & ~is_reversed & ~flagged(heads, "PARALLEL_CALIBRATION_AND_IMAGING")
        marked &= _fit_readout(heads, max(file.header.samples, count))
    else:
        marked = marked & alike
    lines = np.union1d(imaging, np.flatnonzero(marked))
    return Epi(sweep, find_navigators(heads, lines, alike, counter), is_bipolar), marked


def _check_readouts(name: str, heads: Array) -> None:
    if not len(heads):
        raise InputError(f"{name}: it holds noise or reference scans only, and no lines of an image")
    if heads["encoding_space_ref"].any():
        raise InputError(f"{name}: the images use more than the header's first encoding, which is not supported")
    if np.ptp(heads["idx"]["kspace_encode_step_2"]):
        raise InputError(f"{name}: the encoding is 3-D, and only 2-D slices are supported")
    if np.ptp(heads["active_channels"]):
        raise InputError(f"{name}: the number of coils changes during the scan")


def _fit_readout(heads: Array, samples: int) -> Mask:
    start = first_sample(heads, samples)
    first, end = start + heads["discard_pre"], start + heads["number_of_samples"] - heads["discard_post"]
    # A readout that ends on the centre's mirror image is one sample out, and harmless.
    return (first >= -1) & (first <= samples // 2) & (end > samples // 2) & (end <= samples + 1)


def _choose_counter(heads: Array, counter: str, protocol: Protocol, n_volumes: int | None) -> str:
    """Choose the counter of volumes. `contrast` is replaced by the header's, or by the only one that fits."""
    if counter != "contrast" or n_volumes is None:
        return counter
    fitting = [key for key in COUNTERS if len(np.unique(counted(heads, key))) == n_volumes]
    if protocol.counter in fitting:
        return protocol.counter
    if np.ptp(counted(heads, counter)):
        return counter
    fitting = [key for key in fitting if key != "segment"]
    return fitting[0] if len(fitting) == 1 else protocol.counter or counter


def _volumes(name: str, heads: Array, counter: str, n_volumes: int | None) -> Array:
    """Return the volume that each acquisition belongs to."""
    counts = {key: len(np.unique(counted(heads, key))) for key in COUNTERS}
    if n_volumes is not None and counts[counter] != n_volumes:
        fitting = [key for key, count in counts.items() if count == n_volumes]
        raise InputError(
            f"{name}: the {counter} counter takes {counts[counter]} values, and the gradient table has {n_volumes}. "
            + (f"Set --counter {fitting[0]}, which fits" if fitting else "Check --bval, --bvec and --counter")
        )
    values = counted(heads, counter)
    if np.ptp(values) >= counts[counter]:
        raise InputError(f"{name}: the {counter} counter skips some values, so it cannot index a table. See --counter")
    for other in ("contrast", "set", "phase"):
        if len(np.unique(values << 16 | counted(heads, other))) > counts[counter]:
            raise InputError(f"{name}: the {other} counter varies too, so there is more than one series. See --counter")
    return values - values.min()
