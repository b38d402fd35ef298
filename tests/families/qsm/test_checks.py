import re

import nibabel as nib
import numpy as np
import pytest
from scipy import fft, ndimage

from distrecon.families.qsm.methods.checks.findings import check_frame
from distrecon.families.qsm.methods.checks.phase_faults import apparent_echo_times
from distrecon.families.qsm.methods.checks.phase_sign import SignEvidence
from distrecon.families.qsm.phantom.model import simulate_head
from distrecon.families.qsm.stages import brain_mask, forward_field, reliable_mask, total_field, vsharp

TIMES = np.array([4, 12, 20, 28])


def check(signal, mask, sizes, b0_direction, times=TIMES, tesla=3):
    magnitude, phase = np.abs(signal), np.angle(signal)
    fit = total_field(magnitude, phase, times, tesla, mask)
    reliable = reliable_mask(mask, fit.precision, fit.unwrapped)
    return check_frame(magnitude, phase, times, mask, fit, reliable, sizes, b0_direction)


@pytest.fixture(scope="module")
def scan():
    head = simulate_head((2.5,) * 3, TIMES, tilt_deg=15, seed=7, detailed=True)
    signal = np.stack([next(head.frames(echo, 1, 50, 0)) for echo in range(4)])
    return {"signal": signal, "mask": head.brain, "sizes": head.voxel_size_mm, "b0_direction": head.b0_direction}


def homodyne(signal, window, axes=(1, 2)):
    spectrum = fft.fftn(signal, axes=axes)
    for axis in axes:
        k = fft.fftfreq(signal.shape[axis], 1 / signal.shape[axis])
        np.moveaxis(spectrum, axis, -1)[...] *= np.cos(np.pi * k / window) ** 2 * (np.abs(k) < window / 2)
    return signal * np.exp(-1j * np.angle(fft.ifftn(spectrum, axes=axes)))


def gaussian_homodyne(signal, sigma_mm, sizes):
    return signal * np.exp(-1j * np.angle(ndimage.gaussian_filter(signal, (0, *np.divide(sigma_mm, sizes)))))


@pytest.mark.parametrize("echoes", [slice(None), slice(2, 3)], ids=["four echoes", "one echo"])
def test_the_sign_of_a_head_is_clear_either_way(scan, echoes):
    signal = scan["signal"][echoes]
    right, flipped = (check(**scan | {"signal": each}, times=TIMES[echoes]) for each in (signal, signal.conj()))
    assert (right.sign.verdict, flipped.sign.verdict) == ("right", "flipped")
    assert right.warnings == flipped.warnings == []


def test_a_large_calcification_is_outvoted(scan):
    ball = ((np.indices(scan["mask"].shape).T - (45, 35, 46)) ** 2).sum(axis=-1).T < 16
    field = forward_field(-1.0 * ball, scan["sizes"], scan["b0_direction"])
    signal = scan["signal"] * np.exp(np.multiply.outer(TIMES, 0.8j * field - 0.1 * ball))
    findings = check(**scan | {"signal": signal})
    assert (findings.sign.verdict, findings.warnings) == ("right", [])


def test_a_flip_needs_the_air_or_far_more_evidence():
    assert SignEvidence(-3, -3, -0.5).verdict == SignEvidence(-8, -8, 0).verdict == "flipped"
    for evidence in (SignEvidence(-4, -4, 0), SignEvidence(-8, -8, 0.5)):
        assert (evidence.verdict, evidence.suspect) == ("unclear", True)
    assert SignEvidence(-8, 8, -0.5).verdict == "unclear"


@pytest.mark.parametrize("grey_ppm", [0.05, -0.05, 0])
def test_two_tissues_with_no_background_give_no_verdict_and_no_warning(grey_ppm):
    rng = np.random.default_rng(0)
    mask = ((np.indices((56,) * 3) - 27.5) ** 2).sum(axis=0) < 25**2
    grey = ndimage.gaussian_filter(rng.normal(size=mask.shape), 2) > 0.025
    field = forward_field(grey_ppm * grey * mask, (2, 2, 2), (0, 0, 1), pad=8)
    signal = mask * (1 - 0.3 * grey) * np.exp(0.8j * np.multiply.outer(TIMES, field))
    findings = check(signal + 0.01 * rng.normal(size=(*signal.shape, 2)) @ [1, 1j], mask, (2, 2, 2), (0, 0, 1))
    assert (findings.sign.verdict, findings.sign.suspect, findings.warnings) == ("unclear", False, [])


def turned(scan, angle, echoes=slice(None)):
    return {"signal": (scan["signal"] * np.exp(1j * angle))[echoes], "times": TIMES[echoes]}


X, Y, _ = np.ogrid[:70, :84, :1]
FAULTS = {
    "filtered in 2-D": ("high-pass", lambda s: {"signal": homodyne(s["signal"], 64)}),
    "filtered in 3-D": ("high-pass", lambda s: {"signal": homodyne(s["signal"], 32, (1, 2, 3))}),
    "one filtered echo": ("high-pass", lambda s: {"signal": homodyne(s["signal"][2:3], 32), "times": [20]}),
    "a Gaussian of 6 mm": ("looks high-pass", lambda s: {"signal": gaussian_homodyne(s["signal"], 6, s["sizes"])}),
    "a Gaussian of 12 mm": ("looks high-pass", lambda s: {"signal": gaussian_homodyne(s["signal"], 12, s["sizes"])}),
    "a mask of air": ("noise", lambda s: {"mask": np.ones_like(s["mask"])}),
    "slices": ("slice", lambda s: turned(s, np.random.default_rng(0).normal(0, 0.4, (4, 1, 1, 72)))),
    "an open fringe": ("fringes", lambda s: turned(s, np.arctan2(Y - 45.5, X - 40.5), slice(2, 3))),
    "reversed echoes": ("reverse", lambda s: {"signal": s["signal"][::-1]}),
    "swapped echoes": ("--echo-times", lambda s: {"signal": s["signal"][[0, 2, 1, 3]]}),
    "one echo twice": ("same phase", lambda s: {"signal": s["signal"][[0, 0]], "times": [4, 12]}),
    "too low a field": ("--field-strength", lambda s: {"tesla": 0.3}),
    "sagittal as axial": ("--b0-direction", lambda s: {"b0_direction": (1, 0, 0)}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_never_leads_to_a_flip(scan, fault):
    cause, spoil = FAULTS[fault]
    findings = check(**scan | spoil(scan))
    assert re.search(cause, " ".join(findings.warnings))
    assert (findings.is_clear, findings.sign.verdict) == (True, "unclear")


def test_weak_evidence_gives_only_a_warning(scan):
    findings = check(**scan, tesla=0.6)
    assert "--field-strength" in findings.warnings[0] and not findings.is_clear


@pytest.mark.parametrize("has_background", [True, False])
def test_a_phase_near_zero_with_a_bleed_at_the_surface_is_not_taken_for_filtered(scan, has_background):
    """As after a good shim and a removal of the coil's phase."""
    magnitude, mask, sizes = np.abs(scan["signal"]), scan["mask"], scan["sizes"]
    field = total_field(magnitude, np.angle(scan["signal"]), TIMES, 3, mask).field
    field = field if has_background else vsharp(field, mask, sizes).field
    bleed = mask & (((np.indices(mask.shape).T - (57, 42, 44)) ** 2).sum(axis=-1).T < 49)
    field += forward_field(0.8 * bleed, sizes, scan["b0_direction"], pad=8)
    signal = magnitude * np.exp(0.8j * np.multiply.outer(TIMES, field - np.median(field[mask])))
    assert check(**scan | {"signal": signal}).warnings == []


def test_what_the_fit_removes_is_no_fault(scan):
    bipolar = np.array([1, -1, 1, -1])[:, None, None, None] * 0.05 * X
    findings = check(**scan | turned(scan, bipolar + np.arctan2(Y - 45.5, X - 40.5)))
    assert (findings.sign.verdict, findings.warnings) == ("right", [])


def test_the_true_echo_times_are_found(scan):
    times, error = apparent_echo_times(np.angle(scan["signal"]), (4, 8, 20, 28), scan["mask"])
    assert times == pytest.approx(TIMES, abs=1) and error > 0.05


def test_a_real_head(real_data):
    def echoes(part):
        return [nib.load(path) for path in sorted((real_data / "me-epi").glob(f"*part-{part}*.gz"))]

    magnitude, phase = (np.array([image.dataobj[..., 0] for image in echoes(part)]) for part in ("mag", "phase"))
    signal, sizes = magnitude * np.exp(1j * np.pi / 4096 * phase), (3, 3, 3.5)
    rest = (brain_mask(magnitude.mean(axis=0), sizes), sizes, (0, 0.41, 0.91), (12, 28.97, 45.94))
    right, flipped, filtered = (check(each, *rest) for each in (signal, signal.conj(), homodyne(signal, 32)))
    assert (right.sign.verdict, flipped.sign.verdict, right.warnings) == ("right", "flipped", [])
    assert "high-pass" in filtered.warnings[0]
