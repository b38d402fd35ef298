"""All checks of one frame, and the words for what they find."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Floats, Mask, Vector, sample_voxels

from ..total_field import TotalField
from .b0_axis import b0_error_degrees
from .coarse import CoarseScan, coarse_scan, rough_chi
from .filtered_phase import is_high_pass_filtered
from .phase_faults import apparent_echo_times, roughness
from .phase_sign import SignEvidence, sign_evidence

# A measure above its limit gives a warning, and at twice the limit the map is known to be wrong.
_CLEAR = 2
_MOST_NOISE = 0.2
_MOST_JUMPS = 0.1
# A large bleed also leaves cuts around itself. They spoil the whole map once they add up to a cross-section.
_MOST_CUTS, _CLEAR_CUTS = 0.05, 1
_MOST_RISE = 0.1
_MOST_TIME_ERROR = 0.05
_MOST_B0_DEGREES = 15
_ROUNDING_PPM = 1e-4
# The median size of `rough_chi` is 0.01 to 0.03 ppm in a brain.
_CONTRAST_PPM = 0.015
_MOST_CONTRAST_PPM = 0.06
_NO_EVIDENCE = SignEvidence(0, 0, 0)


class Findings(NamedTuple):
    sign: SignEvidence
    """Unclear whenever there is a warning, since its model may then not hold."""
    warnings: list[str]
    is_clear: bool = False
    """Whether the evidence is so strong that the scan should be refused."""
    blames_b0: bool = False


class _Check(NamedTuple):
    level: float
    """The measure over its limit."""
    message: str
    clear_level: float = _CLEAR
    blames_b0: bool = False


def check_frame(
    magnitude: Floats,
    phase: Floats,
    echo_times_ms: Vector,
    mask: Mask,
    fit: TotalField,
    reliable: Mask,
    voxel_size_mm: Vector,
    b0_direction: Vector,
) -> Findings:
    """Look for what would give a wrong map. `fit` is the `total_field` of the first four, and `reliable` its mask.

    One fault may set off several checks, so only the first is named, in the order of cause and effect.
    """
    # The first echo of a filtered scan may show only noise, and the last may wrap too often at the rim.
    for echo in {0, len(phase) - 1}:
        if is_high_pass_filtered(magnitude[echo], phase[echo], mask, reliable, voxel_size_mm, b0_direction):
            message = (
                "the phase looks high-pass filtered, as SWI protocols export it. The filter removes most of the "
                "tissue's field, so the map is not quantitative. Export the unfiltered phase"
            )
            return Findings(_NO_EVIDENCE, [message], is_clear=True)
    checks, sign = list(_phase_checks(magnitude, phase, echo_times_ms, mask, fit, reliable)), _NO_EVIDENCE
    scan = coarse_scan(fit.field, magnitude[-1], reliable, voxel_size_mm)
    if scan.inner.any():
        chi = rough_chi(scan, b0_direction)
        checks += _map_checks(scan, chi, b0_direction)
        sign = sign_evidence(scan, chi, b0_direction)
    if not (faults := [check for check in checks if check.level > 1]):
        return Findings(sign, [])
    return Findings(
        _NO_EVIDENCE, [faults[0].message], any(f.level >= f.clear_level for f in faults), faults[0].blames_b0
    )


def _phase_checks(
    magnitude: Floats, phase: Floats, echo_times_ms: Vector, mask: Mask, fit: TotalField, reliable: Mask
) -> Iterator[_Check]:
    rough = roughness(fit.unwrapped, mask)
    yield _Check(
        rough.noise / _MOST_NOISE,
        f"the phase is noise in about {100 * rough.noise:.0f} % of the mask. Check that the mask holds only "
        "brain, that magnitude and phase are of the same scan, and how the coils were combined",
    )
    yield _Check(
        rough.jumps / _MOST_JUMPS,
        "the phase jumps from slice to slice, which leaves stripes in the map. The slices may each have "
        "a phase of their own, be out of order, or be too far apart for this field",
    )
    yield _Check(
        rough.cuts / _MOST_CUTS,
        "the phase has fringes that end inside the brain, and the map is wrong around them. The usual causes are "
        "a high-pass filter, a combination of the coils that does not preserve phase, and too late an echo",
        _CLEAR_CUTS / _MOST_CUTS,
    )
    if len(phase) == 1:
        return
    sample = sample_voxels(reliable, 2000)
    signal = magnitude.reshape(len(magnitude), -1)[:, sample].sum(axis=1)
    if np.all(np.diff(signal) > 0):
        yield _Check(
            (signal[-1] - signal[0]) / (_MOST_RISE * signal[0] + 1e-20),
            "the signal rises from echo to echo, as if they were in reverse order. Check the order of the files",
        )
    if np.ptp(fit.field.ravel()[sample]) < _ROUNDING_PPM:
        yield _Check(_CLEAR, "the echoes have the same phase, so they show no field. Check that no file is given twice")
    times, error = apparent_echo_times(phase, echo_times_ms, reliable)
    seen, stated = (" ".join(f"{time:.3g}" for time in each) for each in (times, np.asarray(echo_times_ms)))
    yield _Check(
        error / _MOST_TIME_ERROR,
        f"the phase grows as if the echoes were at about {seen} ms, and not at {stated} ms. "
        "Check --echo-times and the order of the files",
    )


def _map_checks(scan: CoarseScan, chi: Floats, b0_direction: Vector) -> Iterator[_Check]:
    contrast = float(np.median(np.abs(chi[scan.inner])))
    yield _Check(
        contrast / _MOST_CONTRAST_PPM,
        f"the susceptibility varies about {contrast / _CONTRAST_PPM:.0f} times as much as a brain's. "
        "Check --echo-times, --field-strength, --phase-range, the mask, and the voxel size in the header",
    )
    degrees = b0_error_degrees(scan, b0_direction)
    yield _Check(
        degrees / _MOST_B0_DEGREES,
        f"the field looks as if B0 were about {degrees:.0f}° from the direction in use, which would make the "
        "map wrong. Check the orientation and the voxel size in the header, or set --b0-direction",
        blames_b0=True,
    )
