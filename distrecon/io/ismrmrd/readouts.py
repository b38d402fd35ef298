"""From the acquisitions of a file to the coils' images."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from distrecon.numerics.arrays import Array, Mask

from .epi import Epi
from .ghosts import Fit, Halves, fit_navigators, turns
from .header import RawHeader
from .heads import first_sample, flagged
from .table import Table

LAYOUT = ("active_channels", "sample_time_us", "number_of_samples", "center_sample", "discard_pre", "discard_post")
# In radians. Beyond it, navigators are too faint, as they are if the diffusion gradients come before them.
_LARGEST_ERROR = 0.03
# The share of a receiver's band that its filter leaves level.
_PASSBAND = 0.75


class Readouts:
    """Acquisitions are named by their rows in the file. A shot is the row of each line, or −1 where it is missing."""

    def __init__(self, table: Table, header: RawHeader):
        self._table, self._header = table, header

    def _read(self, rows: Array) -> tuple[Array, list[Array]]:
        """The headers of `rows`, and the samples of each by coil, without those to discard."""
        rising, places = np.unique(rows, return_inverse=True)
        heads, values = self._table.read(rising)
        heads = heads[places]
        layouts = (heads[key].tolist() for key in ("active_channels", "discard_pre", "discard_post"))
        return heads, [
            values[place].view(np.complex64).reshape(coils, -1)[:, before : -after or None]
            for place, coils, before, after in zip(places.tolist(), *layouts, strict=True)
        ]

    def for_slice(self, brightest: Array) -> Callable[[Array], Array]:
        """`images` for the shots of one slice, given a shot at b=0."""
        return self.images

    def images(self, rows: Array) -> Array:
        """By coil, x and y. The transform is unitary."""
        lines = np.flatnonzero(rows >= 0)
        return self._along_y(self._along_x(*self._read(rows[lines]), self._header.samples), lines)

    def _along_x(self, heads: Array, readouts: list[Array], length: int) -> Array:
        """Even samples, transformed: by line, coil and x."""
        starts = first_sample(heads, length) + heads["discard_pre"]
        shape = len(readouts), len(readouts[0]), length
        if not starts.any() and all(line.shape[1] == length and line.flags.c_contiguous for line in readouts):
            kspace = np.frombuffer(bytearray().join(line.data for line in readouts), np.complex64).reshape(shape)
        else:
            kspace = np.zeros(shape, np.complex64)
            for line, start, samples in zip(kspace, starts.tolist(), readouts, strict=True):
                low, high = max(start, 0), min(start + samples.shape[1], length)
                line[:, low:high] = samples[:, low - start : high - start]
        # The centres of k-space and of the image lie at half the lengths. Ramps of phase spare the shifts.
        xs = np.arange(self._header.shape[0]) - self._header.shape[0] // 2
        profiles = scipy.fft.ifft(kspace, norm="ortho", overwrite_x=True).take(xs, axis=2)
        profiles *= np.exp(-2j * np.pi * xs * (length // 2) / length).astype(np.complex64)
        return profiles

    def _along_y(self, profiles: Array, lines: Array) -> Array:
        """It overwrites `profiles`."""
        height = self._header.shape[1]
        offsets = lines - height // 2
        profiles *= np.exp(-2j * np.pi * offsets * (height // 2) / height).astype(np.complex64)[:, None, None]
        whole = np.zeros((profiles.shape[1], height, profiles.shape[2]), np.complex64)
        whole[:, offsets] = profiles.swapaxes(0, 1)
        return scipy.fft.ifft(whole, axis=1, norm="ortho", overwrite_x=True).swapaxes(1, 2)

    def _noise_band(self) -> tuple[float, float]:
        """The share of the receiver's band that images keep, and their noise power over that of a sample."""
        return self._header.shape[0] / self._header.samples, 1.0

    def covariance(self, rows: Array, sample_time_us: float, has_signal: bool = False) -> Array:
        """Of the coils' images, from the noise in some readouts, as it would be at another sample time.

        Only the band that images keep is used: beyond it, the receiver's filter cuts the noise. If the
        readouts have some signal, the quietest places along them are used instead.
        """
        (share, gain), parts = self._noise_band(), []
        for head, samples in zip(*self._read(rows), strict=True):
            times = float(head["sample_time_us"]), sample_time_us
            scale = np.sqrt(times[0] / times[1]) if all(0 < time < np.inf for time in times) else 1.0
            # A taper keeps the signal from ringing into the quiet places.
            taper = np.hanning(samples.shape[1] + 2)[1:-1] if has_signal else np.ones(1)
            parts.append(scale * np.fft.fft(samples * taper / np.sqrt(np.mean(taper**2)), norm="ortho"))
        if has_signal:
            noise = _quietest(np.stack([part for part in parts if part.shape == parts[0].shape], axis=1), share)
        else:
            noise = np.hstack([part[:, np.abs(np.fft.fftfreq(part.shape[1])) <= share / 2] for part in parts])
        covariance = gain * noise @ noise.conj().T / noise.shape[1]
        # Few samples show correlations that are not there.
        doubt = min(1, len(noise) / noise.shape[1])
        return (1 - doubt) * covariance + doubt * np.diag(np.diag(covariance))


def _quietest(spectra: Array, share: float) -> Array:
    """From spectra by coil, line and frequency: the values, by coil, at the frequencies of least power.

    They lie in air, or beside the image. Signal would pass for correlated noise, and whitening would suppress it.
    """
    offsets, powers = np.abs(np.fft.fftfreq(spectra.shape[2])), np.mean(np.abs(spectra) ** 2, axis=(0, 1))
    usable = offsets <= share / 2
    # Far less power beside the image than in it means that the readouts were filtered or padded.
    beside = ~usable & (offsets <= _PASSBAND / 2)
    if beside.any() and np.median(powers[beside]) > 0.1 * powers[usable].min():
        usable |= beside
    return spectra[..., usable & (powers <= 1.5 * np.quantile(powers[usable], 0.05))].reshape(len(spectra), -1)


class _Reference(NamedTuple):
    """What a slice's shot at b=0 says about its ghosts."""

    ghost: Array
    bias: Array
    """What the image needs beyond what its navigators measure, since eddy currents build up along the train."""


class _Shot(NamedTuple):
    lines: Array
    profiles: Array
    """By line, coil and x."""
    is_reversed: Mask
    fits: list[tuple[Mask, Fit | None]]
    """Some of the lines, and what their navigators give."""

    @property
    def has_no_gaps(self) -> bool:
        """Else its image is folded, and has no dark pixels in which a ghost shows."""
        return bool(np.ptp(self.lines) < len(self.lines))


class EpiReadouts(Readouts):
    """Regrids each line, and removes the ghost of each shot."""

    def __init__(self, table: Table, header: RawHeader, epi: Epi):
        super().__init__(table, header)
        self._epi = epi

    def for_slice(self, brightest: Array) -> Callable[[Array], Array]:
        return partial(self.images, reference=self._reference(self._shot(brightest, self._epi)))

    def images(self, rows: Array, reference: _Reference | None = None) -> Array:
        """Without a reference, the shot is its own."""
        shot = self._shot(rows, self._epi)
        reference = reference or self._reference(shot)
        for members, fit in shot.fits:
            ghost = fit.ghost + reference.bias if fit and fit.error < _LARGEST_ERROR else reference.ghost
            turn = turns(ghost, shot.profiles.shape[2])
            for line in np.flatnonzero(members & shot.is_reversed).tolist():
                shot.profiles[line] *= turn
        return self._along_y(shot.profiles, shot.lines)

    def _shot(self, rows: Array, epi: Epi) -> _Shot:
        lines = np.flatnonzero(rows >= 0)
        runs, run_of_line = np.unique(epi.navigators.runs(rows[lines]), return_inverse=True)
        groups = [group[group >= 0] for group in epi.navigators.rows[runs]]
        heads, readouts = self._read(np.concatenate([rows[lines], *groups]))
        is_reversed, count = flagged(heads, "REVERSE"), len(lines)
        if epi.is_bipolar and not is_reversed[:count].any() and flagged(heads[:count], "PARALLEL_CALIBRATION").all():
            # A gradient-echo reference scan.
            length = max(self._header.samples, len(epi.sweep.forward))
            return _Shot(lines, self._along_x(heads[:count], readouts[:count], length), is_reversed[:count], [])
        profiles = np.empty((len(readouts), len(readouts[0]), epi.sweep.width), np.complex64)
        for profile, samples, direction in zip(profiles, readouts, is_reversed.tolist(), strict=True):
            np.matmul(samples, epi.matrices[int(direction)], out=profile)
        fits, end = [], count
        for run, group in enumerate(groups):
            own = slice(end, end := end + len(group))
            fits.append((run_of_line == run, fit_navigators(profiles[own], is_reversed[own]) if len(group) else None))
        return _Shot(lines, profiles[:count], is_reversed[:count], fits)

    def _halves(self, shot: _Shot) -> Halves:
        return Halves(
            *(self._along_y(shot.profiles[own], shot.lines[own]) for own in (~shot.is_reversed, shot.is_reversed))
        )

    def _reference(self, shot: _Shot) -> _Reference:
        fit, zero = _best_fit(shot), np.zeros(2)
        if not shot.is_reversed.any() or not shot.has_no_gaps:
            return _Reference(fit.ghost if fit else zero, zero)
        if not fit or fit.error >= _LARGEST_ERROR:
            return _Reference(self._halves(shot).search(), zero)
        ghost = self._halves(shot).refine(fit.ghost)
        return _Reference(ghost, ghost - fit.ghost)

    def tuned(self, brightest: Array, off_centre: float) -> Epi:
        """Settles what no file records, on a shot at b=0. `off_centre` is the image's, in pixels along the readout."""

        def spread(epi: Epi) -> float:
            shot = self._shot(brightest, epi)
            return float(self._halves(shot).spread(self._reference(shot).ghost))

        def misfit(epi: Epi) -> float:
            fit = _best_fit(self._shot(brightest, epi))
            return fit.misfit if fit else spread(epi)

        def with_sweep(**changes: Any) -> Epi:
            return replace(epi, sweep=replace(epi.sweep, **changes))

        epi = self._epi
        if epi.is_bipolar:
            # Some converters turn reversed lines round, and leave their flag.
            epi = min(epi, with_sweep(backward=epi.sweep.backward[::-1]), key=misfit)
        if epi.sweep.has_ramps:
            # A delay is a linear phase on the flat top only.
            delayed = epi.sweep.delayed(self._reference(self._shot(brightest, epi)).ghost[1])
            epi = min(epi, replace(epi, sweep=delayed), key=misfit)
            if abs(off_centre) > 0.1:
                # The sign follows the maker's conventions, and some receivers follow the ramps.
                epi = min(epi, *(with_sweep(off_centre=sign * off_centre) for sign in (1, -1)), key=spread)
        return epi

    def _noise_band(self) -> tuple[float, float]:
        matrices = self._epi.matrices
        return min(1.0, self._epi.sweep.step), float(np.mean(np.sum(np.abs(matrices) ** 2, axis=1)))


def _best_fit(shot: _Shot) -> Fit | None:
    return min((fit for _, fit in shot.fits if fit and fit.error < np.inf), key=lambda fit: fit.error, default=None)
