"""The methods paragraph of a QSM result."""

from __future__ import annotations

from collections.abc import Iterator

from distrecon.display.numbers import plain
from distrecon.display.section import Run
from distrecon.families.papers import L2_PAPER

from ..job.notes import Calibration
from ..methods.separation import REVERSIBLE_SHARE

PAPERS = {
    **L2_PAPER,
    "qsm": "Bilgic B, Fan A, Eichner C, et al. Fast reconstruction for regularized quantitative susceptibility "
    "mapping. Conference abstract.",
    "swi": "Haacke EM, Xu Y, Cheng YCN, Reichenbach JR. Susceptibility weighted imaging (SWI). Magn Reson Med "
    "2004;52:612–618.",
    "sources": "Shin HG, Lee J, Yun YH, et al. χ-separation: magnetic susceptibility source separation toward iron and "
    "myelin mapping in the brain. NeuroImage 2021;240:118371.",
    "decay": "Dimov AV, Nguyen TD, Gillen KM, et al. Susceptibility source separation from gradient echo data using "
    "magnitude decay modeling. J Neuroimaging 2022;32:852.",
}
_INVERSIONS = {
    "masked-tv": "total-variation regularisation, solved by ADMM as an extension of split Bregman [qsm], with the data "
    "confined to the mask and a harmonic background fitted at the same time",
    "l2": "closed-form L2 regularisation of the gradient [l2]",
    "l2-weighted": "L2 regularisation of the gradient, solved by preconditioned conjugate gradients [qsm]",
    "l1": "total-variation regularisation, solved by split Bregman [qsm]",
    "l1-weighted": "total-variation regularisation, solved by split Bregman with inner conjugate gradients [qsm]",
}


def _field(run: Run) -> Iterator[str]:
    s = run.settings
    echoes = f"{len(s['echo_times_ms'])} echoes" if len(s["echo_times_ms"]) > 1 else "one echo"
    yield (
        f"The scan had {echoes} (TE = {plain(s['echo_times_ms'])} ms) at {s['field_strength_t']:.3g} T"
        + f", in {s['frames']} frames" * (s["frames"] > 1)
        + f". The brain mask was {run.origin('mask')}."
    )
    if "motion" in run.arrays:
        yield (
            "Each frame's magnitude was registered rigidly to the first, and the complex echoes of frames that had "
            "moved were resampled to that position by sinc interpolation."
        )
    how = {"path": "by region growing", "laplacian": "by a weighted Laplacian method"}[s["unwrap"]]
    fit = ", and the field was fitted over the echoes with squared magnitudes as weights" * (s["echoes"] > 1)
    yield f"The phase was {'negated and ' * s['flip_phase']}unwrapped {how}{fit}."
    yield "Voxels at the mask's rim with an unreliable field were left out."
    if s["frames"] > 1 and s["drift"] != "none":
        yield f"The drift of {'each slice' if s['drift'] == 'slices' else 'the brain'}'s mean field was removed."
    if s["background"] == "pdf":
        yield "The background field was removed by projection onto dipole fields."
    elif s["background"]:
        name = "SHARP, with a radius of" if s["background"] == "sharp" else "V-SHARP, with radii up to"
        yield f"The background field was removed by {name} {s['radius']:.3g} mm."


def sentences(run: Run) -> Iterator[str]:
    s, method = run.settings, run.settings["method"]
    yield from ["A given local field was inverted."] if "local_field" in run.roles else _field(run)
    if method == "tkd":
        yield f"Susceptibility was found by k-space division, with a threshold of {s['tkd_threshold']:g}."
    else:
        rule = "from an L-curve" + " of the first frame" * (s["frames"] > 1)
        rule = "from the field's misfit to the dipole model" if method == "masked-tv" else rule
        yield f"Susceptibility was found by {_INVERSIONS[method]} ({run.weight('lambda', 'λ', rule)})."
        for notes in run.notes(Calibration):
            if notes.misfit:
                noise, tissue, _ = notes.misfit
                yield (
                    "The data term was a Huber function, weighted by the spectrum of the misfit: white noise of "
                    f"{1e3 * noise:.2g} ppb, and a field of the tissue with an amplitude of {1e3 * tissue:.2f} ppb."
                )
                if tissue:
                    yield "The penalty was reweighted, and a Wiener estimate of χ from the remaining field was added."
            if notes.baseline:
                yield (
                    "This was done for the mean field of the series. Each frame's change from it was inverted with a "
                    f"quadratic penalty on the gradient, and scaled by {notes.baseline.gain:.2f} for its loss."
                )
    has_magnitude = "local_field" not in run.roles or "mag" in run.roles
    if (method.endswith("weighted") or method == "masked-tv") and has_magnitude and s["edge_share"]:
        change = "lowered" if method == "masked-tv" else "lifted"
        yield f"The penalty was {change} across the steepest {100 * s['edge_share']:g} % of the magnitude's edges."
    if method not in ("l2", "tkd"):
        yield (
            f"Iterations stopped at a relative change below {100 * s['tolerance']:g} %, or after {s['max_iterations']}."
        )
    region = "a given region" if "reference" in run.roles else "the mask"
    labels = f" ({run.inferred['reference']})" if "reference" in run.inferred else ""
    yield f"Values are relative to the mean of {region}{labels}."
    if "r2star" in run.arrays:
        yield "R2* was fitted to the decay of the magnitude."
    if "chi_para" in run.arrays:
        rate = "R2′ = R2* − R2" if "r2" in run.roles else f"R2′ approximated as {REVERSIBLE_SHARE:g} R2* [decay]"
        yield (
            f"Paramagnetic and diamagnetic sources were separated voxel by voxel [sources], from χ and {rate}, with a "
            f"relaxometric constant of {s['relaxometric_constant']:.4g} Hz/ppm."
        )
    if {"swi", "swi_mip"} & set(run.arrays):
        yield (
            "Susceptibility-weighted images [swi] were made from a weighted mean of the echoes' magnitudes, corrected "
            "for coil shading, and the fourth power of a phase mask from the high-pass filtered field."
        )
    if "swi_mip" in run.arrays:
        yield f"Their minimum was projected over {run.inferred['swi_mip']}."
