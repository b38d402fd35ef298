"""What each block of a lipid job does: read from the store, call the maths, write to the store."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.io.grid import SPACE
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Mask
from distrecon.numerics.runtime.threads import check_cancelled

from ..methods.calibration import calibrate, remove
from ..methods.dual_density import Match, combine
from ..methods.l1 import MAX_ITERATIONS
from ..methods.lipid_basis import MAX_RANK, Basis
from ..methods.peak_maps import Examples, example_spectra, readout
from ..methods.spectrum import SINGLETS, Axis
from ..methods.subspaces import Shim
from ..reading.fids import Fids, stretch_length
from ..settings import LipidSettings
from .notes import Calibration, Spectra, Summary, Suppression

MAPS = ("lipid_before", "lipid_after", *SINGLETS)
SAMPLES = {"scalp_sample": ("lipid_mask", 2048), "brain_sample": ("mask", 256)}
"""Each with its mask, and the most FIDs that it takes from there."""
_NAA_TOLERANCE = 0.1


def _rows(values: Array) -> Array:
    """View values indexed x, y, z and time as a row for each voxel."""
    return values.reshape(-1, values.shape[3], order="F")


def _sample(whole: Window, mask: Mask, transients: int, most: int) -> tuple[Array, Array]:
    """Choose the transient and the voxel of each FID of a sample, alike on every call and in any axis order."""
    voxels = whole.places(np.flatnonzero(whole.take(mask)))
    total = len(voxels) * transients
    drawn = np.sort(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    return drawn // len(voxels), voxels[drawn % len(voxels)]


def draw_sample(fids: Fids, mask: Mask, most: int) -> Array:
    """Read the sample of a scan that needs no dual-density combination."""
    scan = fids.scan
    transients, voxels = _sample(Window.whole(scan.grid), mask, scan.transients, most)
    index = np.array(np.unravel_index(voxels, scan.grid.shape, order="F"))
    return np.concatenate([fids.voxels(number, [*index[:, transients == number]]) for number in np.unique(transients)])


@dataclass(frozen=True)
class DualDensity:
    """Combines the two scans, a few time points at a time, and draws the samples from the result."""

    low: Fids
    high: Fids
    match: Match
    """Without its `sampled`, which is in the store."""
    samples: dict[str, tuple[str, int]]

    def __call__(self, io: BlockIO) -> None:
        scan, whole, length = self.low.scan, Window.whole(self.high.scan.grid), stretch_length(self.high.scan)
        scalp, match = io.read("lipid_mask"), self.match._replace(sampled=io.read("sampled"))
        drawn = {
            name: _sample(whole, io.read(mask), scan.transients, most) for name, (mask, most) in self.samples.items()
        }
        samples = {name: np.empty((len(at), scan.points), np.complex64) for name, (at, _) in drawn.items()}
        for transient, start in itertools.product(range(scan.transients), range(0, scan.points, length)):
            check_cancelled()
            points = slice(start, start + length)
            low, high = (fids.read(transient, points=points) for fids in (self.low, self.high))
            values, plain = combine(low, high, scalp, match)
            io.write("plain", plain, time=points, **scan.index(transient))
            io.write("combined", values, time=points, **scan.index(transient))
            for name, (transients, voxels) in drawn.items():
                here = transients == transient
                samples[name][here, points] = _rows(values).T.take(voxels[here], axis=1).T
        for name, sample in samples.items():
            io.write(name, sample)


@dataclass(frozen=True)
class Steps:
    settings: LipidSettings
    axis: Axis
    higher: dict[str, int]
    dual: bool
    filters: bool

    @property
    def samples(self) -> dict[str, tuple[str, int]]:
        return SAMPLES if self.filters else {}

    def calibrate(self, io: BlockIO) -> Calibration:
        settings = self.settings
        found = calibrate(
            self.axis,
            io.read("scalp_sample"),
            io.read("brain_sample"),
            settings.method,
            None if settings.beta == "auto" else settings.beta,
            settings.beta_rule or "naa",
            str(settings.protect),
        )
        basis = found.basis
        spare = (0, MAX_RANK - len(basis.strengths))
        for name, columns in (("probes", basis.probes), ("shapes", basis.shapes.T), ("mixes", basis.mixes)):
            io.write(name, np.pad(columns, ((0, 0), spare)))
        warnings = []
        if not found.naa_measured:
            warnings.append("NAA is not clear of the noise in single FIDs, so a typical shift and width were assumed")
        if found.naa_kept < 1 - _NAA_TOLERANCE:
            warnings.append(f"the filter keeps only about {100 * found.naa_kept:.0f} % of NAA. Set a smaller --beta")
        elif found.naa_kept > 1 + _NAA_TOLERANCE:
            warnings.append("the filter adds to the peak at NAA, which may be left-over lipid. Look at the spectra")
        elif (least := found.naa_kept - found.naa_doubt) < 1 - _NAA_TOLERANCE:
            warnings.append(
                f"a tenth of NAA or more may be lost: the filter seems to keep {100 * found.naa_kept:.0f} %, but under "
                f"this much lipid it could be {int(100 * max(least, 0))} %. Look at the spectra, and see --high-res"
            )
        return Calibration(
            settings={"beta": found.beta},
            singular_values=basis.strengths.tolist(),
            largest_singular_value=basis.largest,
            shim=found.shim._asdict(),
            naa_kept=found.naa_kept,
            naa_doubt=found.naa_doubt,
            sweep=found.sweep,
            warnings=warnings,
        )

    def _basis(self, io: BlockIO) -> Basis:
        notes = io.notes(Calibration)
        strengths = np.array(notes.singular_values, np.float32)
        probes, shapes, mixes = (io.read_shared(name)[:, : len(strengths)] for name in ("probes", "shapes", "mixes"))
        return Basis(probes, shapes.T, strengths, mixes, notes.largest_singular_value)

    def _examples(self, io: BlockIO, brain: Mask, lipid: Array) -> Examples | None:
        """Keep a few unfiltered spectra for the report, if this is the block at the middle of the mask."""
        whole = io.read_shared("mask")
        filled = np.flatnonzero(whole.ravel(order="F"))
        middle = dict(zip(SPACE, np.unravel_index(filled[len(filled) // 2], whole.shape, order="F"), strict=True))
        if not all(part.start <= middle.get(dim, 0) < part.stop for dim, part in io.block.core.items()):
            return None
        corner = [io.block.core[dim].start if dim in io.block.core else 0 for dim in SPACE]
        return example_spectra(self.axis, np.argwhere(brain.T)[:, ::-1] + corner, lipid)

    def suppress(self, scan: Fids, io: BlockIO) -> Suppression:
        at = {dim: io.block.core[dim].start for dim in self.higher}
        brain = io.read("mask")
        inside = np.flatnonzero(brain.ravel(order="F"))
        given = io.read("combined", **at) if self.dual else scan.read(scan.scan.transient(at), io.block.ranges(SPACE))
        read, fids = readout(self.axis), _rows(given)
        spectra = read.spectra(fids)
        plain = _rows(io.read("plain", **at)) if self.dual else fids
        maps = {"lipid_before": read.lipid(read.spectra(plain) if self.dual else spectra)}
        examples = self._examples(io, brain, maps["lipid_before"][inside])
        shown = inside[examples.rows if examples else []]
        before = plain[shown]
        del plain
        shim, unfinished = Shim(), 0
        if self.filters and len(inside):
            notes, basis = io.notes(Calibration), self._basis(io)
            shim, chosen = Shim(**notes.shim), fids.T.take(inside, axis=1).T
            removed, unfinished = remove(
                self.settings.method, basis, basis.coefficients(chosen), notes.settings["beta"]
            )
            # Time point by time point, as they lie in memory.
            for point, values in zip(fids.T, basis.subtract(chosen, removed).T, strict=True):
                point[inside] = values
            spectra[inside] -= removed @ read.spectra(basis.shapes)
        io.write("fid", fids.reshape(*brain.shape, -1, order="F"), **at)

        maps["lipid_after"] = read.lipid(spectra)
        for name, values in read.peaks(spectra[inside], shim).items():
            maps[name] = np.zeros(brain.size, np.float32)
            maps[name][inside] = values
        stacked = np.array([maps[name] for name in MAPS]).T
        io.write("maps", stacked.reshape(*brain.shape, -1, order="F"), **at)
        late = f"l1 did not converge in {MAX_ITERATIONS} iterations in some voxels"
        kept = Suppression(warnings=[late] if unfinished else [])
        if examples:
            kept.spectra = Spectra(**examples.notes(before=before, after=fids[shown]))
        return kept

    def summarise(self, io: BlockIO) -> Summary:
        transients = [dict(zip(self.higher, index, strict=True)) for index in np.ndindex(*self.higher.values())]
        energy: Any = sum(np.square(io.read("maps", **at), dtype=float) for at in transients)
        maps = dict(zip(MAPS, np.moveaxis(np.sqrt(energy / len(transients)), 3, 0), strict=True))
        for name, values in maps.items():
            io.write(name, values)
        brain = io.read("mask")
        before, after = (maps[name] + 1e-200 for name in MAPS[:2])
        io.write("lipid_reduction", brain * 20 * np.log10(before / after))
        return Summary(
            reduction_db=float(20 * np.log10(before[brain].sum() / after[brain].sum())),
            naa_kept=io.notes(Calibration).naa_kept if self.filters else 1.0,
        )
