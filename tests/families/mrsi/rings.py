"""A second phantom that shares no code with distrecon's, written in the convention of the nifti-mrs package.

It has an elliptical scalp off the centre, Voigt lines, three lipid peaks that vary on their own, and no macromolecules.
"""

from types import SimpleNamespace

import numpy as np
from nifti_mrs.create_nmrs import gen_nifti_mrs

_FINE = 96


def rings(matrices=(24,), points=256, mhz=123.25, bandwidth=1250, lipid=200, water=0, noise=0.05, thick=0.08, seed=0):
    """For each matrix `fid` and `metabolites`, as the package indexes them, and the masks `brain` and `scalp`."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(*[np.linspace(-1, 1, _FINE, endpoint=False)] * 2, indexing="ij")
    radius = np.hypot((x - 0.03) / 0.7, (y + 0.02) / 0.82)
    brain, scalp = radius < 0.9, (radius > 1) & (radius < 1 + thick)
    t = np.arange(points) / bandwidth

    def smooth():
        a, b, c, d = rng.uniform(-4, 4, 4)
        return np.sin(a * x + b * y + c) * np.cos(d * x * y)

    def signal(where, peaks, shift_ppm, lorentz_hz, gauss_hz):
        lines = sum(np.outer(size[where], np.exp(2j * np.pi * (ppm - 4.65) * mhz * t)) for ppm, size in peaks.items())
        rates = (2j * np.pi * mhz * shift_ppm - np.pi * lorentz_hz)[where]
        fine = np.zeros((_FINE, _FINE, points), np.complex64)
        fine[where] = lines * np.exp(np.outer(rates, t) - (1.89 * gauss_hz * t) ** 2)
        return np.fft.fft2(fine, axes=(0, 1), norm="forward")

    field, phase = 0.04 * smooth(), np.exp(1j * smooth())
    singlets = {2.01: phase, 3.03: 0.7 * phase, 3.21: 0.5 * phase, 2.35: 0.2 * phase, 3.56: 0.3 * phase}
    metabolites = signal(brain, singlets, field, 4 + smooth(), 3)
    peaks = {ppm: lipid * size * phase * (1 + 0.4 * smooth()) for ppm, size in ((1.3, 1), (0.9, 0.2), (2.1, 0.12))}
    whole = metabolites + signal(scalp, peaks, field + 0.1 * smooth(), 18 + 6 * smooth(), 10)
    if water:
        whole += signal(radius < 1 + thick, {4.65: water * phase * (1 + smooth())}, field, 7 + 2 * smooth(), 4)

    def scan(n):
        k = np.fft.fftfreq(n, 1 / n).astype(int)
        fid, truth = (np.fft.ifft2(v[np.ix_(k, k)], axes=(0, 1), norm="forward") for v in (whole, metabolites))
        fid = fid + noise * (rng.standard_normal(fid.shape) + 1j * rng.standard_normal(fid.shape))
        at = np.ix_(*[np.rint(np.arange(n) * _FINE / n).astype(int)] * 2)
        return SimpleNamespace(
            fid=fid[:, :, None].astype(np.complex64),
            metabolites=truth[:, :, None],
            brain=brain[at][..., None],
            scalp=(np.abs(radius - 1 - thick / 2) < max(thick / 2, 1.5 / n))[at][..., None],
            affine=np.diag([240 / n, 240 / n, 10, 1]),
            dwell_s=1 / bandwidth,
            mhz=mhz,
        )

    return [scan(n) for n in matrices]


def write(path, scan, fid=None, *, affine=None, tags=(), **fields):
    """Through the package. `fields` are standard keys of the header extension."""
    fid, affine = scan.fid if fid is None else fid, scan.affine if affine is None else affine
    image = gen_nifti_mrs(fid, scan.dwell_s, scan.mhz, affine=affine, dim_tags=[*tags, None, None, None][:3])
    for key, value in fields.items():
        image.add_hdr_field(key, value)
    image.save(path)
    return path


def band(scan, fid, low_ppm, high_ppm):
    ppm = 4.65 + np.fft.fftfreq(fid.shape[-1], scan.dwell_s) / scan.mhz
    return np.fft.fft(fid)[..., (ppm >= low_ppm) & (ppm <= high_ppm)]


def judge(scan, fid, before=None):
    """In the true brain: the dB by which the error under the lipid fell, and the share of NAA that is there."""
    before = scan.fid if before is None else before
    old, new = (np.abs(band(scan, (v - scan.metabolites)[scan.brain], 0.8, 1.7)).sum() for v in (before, fid))
    found, true = (band(scan, v[scan.brain], 1.9, 2.12) for v in (fid, scan.metabolites))
    return 20 * np.log10(old / new), np.vdot(true, found).real / np.vdot(true, true).real


def fid_of(result):
    """As the package would index it."""
    return result["fid"].values.conj()


def gap(actual, expected):
    return np.linalg.norm(np.asarray(actual, complex) - expected) / np.linalg.norm(np.asarray(expected, complex))
