"""The methods paragraph: what was done to this result, from the settings that it was made with."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from .pages import number, plain

_PAPERS = {
    "l2": "Bilgic B, Chatnuntawech I, Fan AP, et al. Fast image reconstruction with L2-regularization. "
    "J Magn Reson Imaging, 2013. doi:10.1002/jmri.24365",
    "qsm": "Bilgic B, Fan A, Eichner C, et al. Fast reconstruction for regularized quantitative susceptibility "
    "mapping. Conference abstract.",
    "dictionaries": "Bilgic B, Setsompop K, Cohen-Adad J, Wedeen V, Wald LL, Adalsteinsson E. Accelerated diffusion "
    "spectrum imaging with compressed sensing using adaptive dictionaries.",
    "t2": "Kumar D, Siemonsen S, Porcelli M, Fiehler J, Heesen C, Sedlack J. Use of L1-norm solution to impose "
    "spatial smoothness constraints in quantitative T2 relaxometry.",
    "tgv": "Golkov V, Menzel MI, Sprenger T, et al. Direct reconstruction of the average diffusion propagator with "
    "simultaneous compressed-sensing-accelerated diffusion spectrum imaging and image denoising by means of total "
    "generalized variation regularization. Conference abstract.",
}


class Methods(NamedTuple):
    text: str
    references: list[str]
    """In the order of their numbers in the text."""


class _Run:
    """A store's record of its run."""

    def __init__(self, manifest: Mapping[str, Any]):
        self.settings, self.inferred, self.notes = manifest["settings"], manifest["inferred"], manifest["notes"]
        self.asked, self.arrays = manifest["request"]["settings"], manifest["arrays"]
        self.roles = {entry["role"] for entry in manifest["inputs"]}

    def weight(self, name: str, symbol: str, rule: str) -> str:
        return f"{symbol} = {number(self.settings[name])}" + f", {rule}" * (self.asked.get(name) == "auto")

    def origin(self, role: str) -> str:
        return "given" if role in self.roles else "found automatically"


_INVERSIONS = {
    "masked-tv": "total-variation regularisation, solved by ADMM as an extension of split Bregman [qsm], with the data "
    "confined to the mask and a harmonic background fitted at the same time",
    "l2": "closed-form L2 regularisation of the gradient [l2]",
    "l2-weighted": "L2 regularisation of the gradient, solved by preconditioned conjugate gradients [qsm]",
    "l1": "total-variation regularisation, solved by split Bregman [qsm]",
    "l1-weighted": "total-variation regularisation, solved by split Bregman with inner conjugate gradients [qsm]",
}


def _qsm_field(run: _Run) -> Iterator[str]:
    s = run.settings
    echoes = f"{len(s['echo_times_ms'])} echoes" if len(s["echo_times_ms"]) > 1 else "one echo"
    yield (
        f"The scan had {echoes} (TE = {plain(s['echo_times_ms'])} ms) at {s['field_strength_t']:.3g} T"
        + f", in {s['frames']} frames" * (s["frames"] > 1)
        + f". The brain mask was {run.origin('mask')}."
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


def _qsm(run: _Run) -> Iterator[str]:
    s, method = run.settings, run.settings["method"]
    yield from ["A given local field was inverted."] if "local_field" in run.roles else _qsm_field(run)
    if method == "tkd":
        yield f"Susceptibility was found by k-space division, with a threshold of {s['tkd_threshold']:g}."
    else:
        rule = "from an L-curve" + " of the first frame" * (s["frames"] > 1)
        yield f"Susceptibility was found by {_INVERSIONS[method]} ({run.weight('lambda', 'λ', rule)})."
    has_magnitude = "local_field" not in run.roles or "mag" in run.roles
    if (method.endswith("weighted") or method == "masked-tv") and has_magnitude and s["edge_share"]:
        change = "lowered" if method == "masked-tv" else "lifted"
        yield f"The penalty was {change} across the steepest {100 * s['edge_share']:g} % of the magnitude's edges."
    if method not in ("l2", "tkd"):
        yield (
            f"Iterations stopped at a relative change below {100 * s['tolerance']:g} %, or after {s['max_iterations']}."
        )
    yield f"Values are relative to the mean of {'a given region' if 'reference' in run.roles else 'the mask'}."
    if "r2star" in run.arrays:
        yield "R2* was fitted to the decay of the magnitude."


def _lattice(run: _Run) -> Iterator[str]:
    yield f"The q-space lattice had {run.inferred['lattice']}; the scan held {run.inferred['sampled']}."
    yield f"The mask was {run.origin('mask')}."
    if "drift" in run.inferred:
        yield "Signal drift was corrected from the b=0 images."


def _diffusion_maps(run: _Run) -> Iterator[str]:
    s = run.settings
    yield (
        f"ODFs were integrated over {s['odf_range'][0]:g} to {s['odf_range'][1]:g} of the propagator's field of view"
        + ", after a cosine window on the signal" * (s["odf_taper"] < 1)
        + ", with negative values set to zero" * s["odf_clip"]
        + f", and expanded in spherical harmonics to degree {s['sh_order']}."
    )
    yield (
        f"Each voxel kept up to {s['peaks']} of the peaks that reached {100 * s['peak_threshold']:g} % of its ODF's "
        f"range and lay {s['peak_separation']:g}° apart. FA is from a tensor fitted to the innermost points."
    )
    time = number(s["diffusion_time"])
    yield f"RTOP and MSD are scaled for a diffusion time of {time} ms."


def _dsi(run: _Run) -> Iterator[str]:
    s, method = run.settings, run.settings["method"]
    yield from _lattice(run)
    if s["acceleration"]:
        yield f"The scan was undersampled in retrospect by a factor of {s['acceleration']:g}."
    prior = "a trained model" if "model" in run.roles else "simulated tissue at the scan's b-values"
    solver = f"(λ = {plain(s['lambda'])}, {s['iterations']} iteration{'s' * (s['iterations'] != 1)})"
    wavelet = "Haar" if s["wavelet"] == "haar" else "CDF 9/7"
    ways = {
        "wiener": f"by Wiener estimation, with a mean and covariance from {prior}",
        "pca": f"from {s['components']} principal components [l2] of {prior}",
        "dictionary": f"by FOCUSS {solver}, in a K-SVD dictionary [dictionaries] from {prior}",
        "focuss": f"by FOCUSS {solver}, with the propagator itself taken as sparse [dictionaries]",
        "wavelet-tv": f"under total variation {solver} and sparsity in {wavelet} "
        f"wavelets (weight {plain(s['wavelet_weight'])}) [dictionaries]",
        "zero-fill": "with zeros",
    }
    if str(run.inferred["method"]).startswith("none"):
        yield "No point was missing, so the propagator is the Fourier transform of the signal."
    elif s["denoise"] or method not in ("wiener", "zero-fill"):
        yield f"The signal on the whole lattice was estimated {ways[method]}."
    else:
        yield f"Missing points were filled {ways[method]}."
    yield from _diffusion_maps(run)


def _tgv(run: _Run) -> Iterator[str]:
    s, from_kspace = run.settings, "kspace" in run.roles
    yield from _lattice(run)
    if from_kspace:
        coils = "given" if "sensitivities" in run.roles else "estimated from the scan"
        yield f"The data were raw k-space, and the coils' sensitivities were {coils}."
    if "body_coil" in run.roles:
        yield "The intensity was evened with a body-coil image."
    if s["method"] == "standard":
        yield "No prior was used: each image was taken as a magnitude, and missing points were left at zero."
    else:
        axes = {"5d": "two image and three diffusion", "image": "two image", "diffusion": "three diffusion"}[s["prior"]]
        yield (
            f"The {'propagator' if s['space'] == 'r' else 'signal'} of each slice was reconstructed from "
            f"{'k-space' if from_kspace else 'the magnitude images'} under second-order total generalized variation "
            f"[tgv] along the {axes} dimensions ({run.weight('alpha', 'α', 'from the noise level')})."
        )
        yield f"Primal-dual iterations stopped at a residual of {s['tolerance']:g}, or after {s['max_iterations']}."
    yield from _diffusion_maps(run)


def _t2(run: _Run) -> Iterator[str]:
    s = run.settings
    times, angle = s["echo_times_ms"], s["flip_angle"]
    yield f"The mask was {run.origin('mask')}."
    yield (
        f"Each voxel's {len(times)} {'even ' * (s['echoes'] == 'even')}echoes, from {times[0]:g} to {times[-1]:g} ms, "
        f"were fitted by non-negative least squares, with {s['n_t2']} T2 values in equal ratios from "
        f"{s['t2_range'][0]:g} to {s['t2_range'][1]:g} ms."
    )
    if angle == 180:
        yield "Decays were taken to be exponential."
    else:
        how = {"fitted": "fitted in each voxel", "from the map": "taken from a map"}.get(angle, f"of {plain(angle)}°")
        yield f"Decays came from an extended phase graph, with T1 = {s['t1']:g} ms and a refocusing angle {how}."
    rules = {
        "chi2": f"to raise the misfit by a factor of {plain(s['chi2_factor'])}",
        "lcurve": "from its L-curve, as in [t2]",
        "gcv": "by generalised cross-validation",
    }
    if s["reg"] in rules:
        yield f"Each voxel's Tikhonov weight was chosen {rules[s['reg']]}."
    else:
        yield "No Tikhonov regularisation was used."
    if "prior" in run.inferred:
        penalties = {"l2": "an L2 penalty [t2]", "l1": "an L1 penalty [t2]"}
        penalty = penalties.get(s["spatial"], "an L2 penalty [t2] that was weakened between voxels with unlike decays")
        rule = {"auto": ", from the noise level", "paper": ", 1000 times the median Tikhonov weight"}
        yield (
            f"Neighbouring voxels were then tied along {run.inferred['prior'].partition(' along ')[2]} by {penalty} "
            f"(weight {number(s['spatial_weight'])}{rule.get(run.asked['spatial_weight'], '')})"
            + f", with the Tikhonov weights scaled by {s['mu_scale']:g}" * (s["reg"] != "none" and s["mu_scale"] != 1)
            + "."
        )
    low, high = s["myelin_window"]
    yield f"The myelin water fraction is the share of T2s {f'from {low:g}' if low else 'up'} to {high:g} ms."


def _lipid(run: _Run) -> Iterator[str]:
    s = run.settings
    yield f"The spectra had {run.inferred['spectrum']}."
    yield f"The brain mask was {run.origin('mask')}, and the scalp mask was {run.origin('lipid_mask')}."
    if "high_res" in run.roles:
        yield "The outer k-space was taken from the scalp of a second, finer scan, by the dual-density method [l2]."
    if s["method"] == "dual-density":
        return
    rules = {
        "naa": "for the most reduction with 95 % of NAA kept",
        "lcurve": "from an L-curve",
        "discrepancy": "by the discrepancy principle",
    }
    how = "a closed-form L2" if s["method"] == "l2" else "an iteratively reweighted L1"
    yield (
        f"Lipid was removed from each brain voxel by {how} penalty on its overlap with the scalp's spectra [l2] "
        f"({run.weight('beta', 'β', 'chosen ' + rules.get(s['beta_rule'], ''))})."
    )
    if s["protect"] != "none":
        what = "Water and the singlets of NAA, creatine and choline were" if s["protect"] != "water" else "Water was"
        yield f"{what} projected out of the fit."


def _model(run: _Run) -> Iterator[str]:
    s = run.settings
    yield (
        f"The mean and the covariance of the q-space signal [l2] were learned from {run.inferred['training_voxels']:,} "
        f"voxels, on a lattice of {run.inferred['lattice']}."
    )
    if s["method"] == "dictionary":
        yield (
            f"A dictionary of {s['atoms']} atoms [dictionaries] was trained by {s['iterations']} iterations of K-SVD, "
            f"with {s['sparsity']} atoms for each voxel."
        )


def _scan(run: _Run) -> Iterator[str]:
    yield "The scan was copied into a chunked store" + ", with its phase in radians" * ("phase" in run.arrays) + "."


_OF_KIND: dict[str, Callable[[_Run], Iterator[str]]] = {
    "qsm": _qsm,
    "dsi": _dsi,
    "tgv": _tgv,
    "t2": _t2,
    "lipid": _lipid,
    "dsi-model": _model,
    "scan": _scan,
}


def describe(manifest: Mapping[str, Any]) -> Methods:
    opening = f"The data were processed with distrecon {manifest['versions']['distrecon']}."
    text = " ".join([opening, *_OF_KIND[manifest["kind"]](_Run(manifest))])
    citation = re.compile(rf"\[({'|'.join(_PAPERS)})\]")
    cited = list(dict.fromkeys(citation.findall(text)))
    return Methods(citation.sub(lambda match: f"[{1 + cited.index(match[1])}]", text), [_PAPERS[key] for key in cited])
