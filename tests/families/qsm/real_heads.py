"""Experiments on the real scans, which the tests and the benchmarks share."""

import json

import nibabel as nib
import numpy as np
from scipy import ndimage

import distrecon
from distrecon.families.qsm.phantom.scores import hfen_percent, nrmse_percent
from distrecon.families.qsm.stages import forward_field

from ...helpers import positions, save

HZ_PER_PPM = 3 * 42.577478
PUTAMEN, PALLIDUM = 2, 3


class Cosmos:
    """The head with a COSMOS reference, averaged over blocks of `factors` voxels."""

    def __init__(self, data, scratch, factors=(1, 1, 1)):
        names = ("local_field", "mask", "cosmos", "nuclei")
        images = [nib.load(data / f"qsm-cosmos/{name}.nii.gz") for name in names]
        field, mask, chi, labels = (image.get_fdata(dtype=np.float32) for image in images)

        def averaged(volume):
            return volume.reshape([n for f in factors for n in (160 // f, f)]).mean(axis=(1, 3, 5))

        self.field, self.mask, self.chi = averaged(field), averaged(mask > 0) == 1, averaged(chi)
        self.nuclei = {label: (averaged(labels == label) > 0.5) & self.mask for label in range(1, 6)}
        self.sizes, self._scratch = np.multiply(images[0].header.get_zooms(), factors), scratch

    def _file(self, name, volume):
        return save(self._scratch / f"{name}.nii", volume.astype(np.float32), np.diag([*self.sizes, 1]))

    def from_field(self, added=None, **settings):
        """Map the local field, with that of the χ in `added`."""
        field = self.field if added is None else self.field + forward_field(added, self.sizes, (0, 0, 1), pad=8)
        files = {"local_field": self._file("field", field * self.mask), "mask": self._file("mask", self.mask)}
        return distrecon.qsm(**files, quiet=True, **settings).chi.values

    def from_echoes(self, snr=50, times_ms=(5, 12, 19, 26)):
        """Map noisy echoes of the local field, whose magnitude shows no anatomy."""
        rate = (2e-3j * np.pi * HZ_PER_PPM * self.field - 0.02).astype(np.complex64)
        signal = self.mask[..., None] * np.exp(rate[..., None] * np.float32(times_ms))
        signal += np.random.default_rng(0).standard_normal((*signal.shape, 2), np.float32).view("c8")[..., 0] / snr
        files = {"mag": np.abs(signal), "phase": np.angle(signal), "mask": self.mask}
        files = {name: self._file(name, volume) for name, volume in files.items()}
        return distrecon.qsm(**files, echo_times=times_ms, field_strength=3, quiet=True).chi.values

    def slab(self, slices):
        """Map so many slices around the pallidum. Also give the means of the three nuclei in them, and COSMOS's."""
        middle = int(np.argwhere(self.nuclei[PALLIDUM])[:, 2].mean())
        mask = self.mask & (np.abs(np.arange(self.mask.shape[2]) - middle + 0.5) < slices / 2)
        result = distrecon.qsm(
            local_field=self._file("field", self.field * mask), mask=self._file("mask", mask), quiet=True
        )
        nuclei = [self.nuclei[label] & mask for label in (1, PUTAMEN, PALLIDUM)]
        return result, *(
            np.array([chi[n].mean() for n in nuclei]) - chi[mask].mean() for chi in (result.chi.values, self.chi)
        )

    def means(self, chi):
        return np.array([chi[nucleus].mean() for nucleus in self.nuclei.values()]) - chi[self.mask].mean()

    def scores(self, chi):
        """NRMSE and HFEN in the whole mask, and the slope through zero of the nuclei's means against COSMOS's."""
        found, true = self.means(chi), self.means(self.chi)
        errors = (score(chi, self.chi, self.mask) for score in (nrmse_percent, hfen_percent))
        return *errors, found @ true / (true @ true)

    def iron_reading(self, chi, share=0.2):
        """By how much the putamen of the map `chi` rises once it has `share` more iron."""
        putamen = self.nuclei[PUTAMEN]
        return self.from_field(share * self.chi * putamen)[putamen].mean() / chi[putamen].mean() - 1

    def lesion_reading(self, chi_ppm, radius_mm, centre_mm=(25, -20, 20)):
        """The mean of a deep ball over its true mean. The centre is taken from that of the putamina."""
        points = positions(self.mask.shape, self.sizes)
        ball = np.linalg.norm(points - points[self.nuclei[PUTAMEN]].mean(axis=0) - centre_mm, axis=-1) < radius_mm
        return self.from_field(np.float32(chi_ppm) * ball)[ball].mean() / (self.chi[ball].mean() + chi_ppm)


class Activation:
    """The real EPI series, with a change of χ added to its phase in blocks of three frames."""

    ON = np.arange(15) // 3 % 2 == 1

    def __init__(self, data, scratch):
        self._folder, self._scratch = data / "me-epi", scratch
        self._sizes = nib.load(min(self._folder.glob("*.gz"))).header.get_zooms()[:3]
        self._rest = self._run(np.zeros(1))

    def _run(self, field):
        phases, times_ms = [], []
        for path in sorted(self._folder.glob("*part-phase*.gz")):
            times_ms.append(1e3 * json.loads(path.with_suffix("").with_suffix(".json").read_text())["EchoTime"])
            image, added = nib.load(path), 2e-3 * np.pi * HZ_PER_PPM * times_ms[-1] * field[..., None] * self.ON
            phase = (image.get_fdata() * np.pi / 4096 + added + np.pi) % (2 * np.pi) - np.pi
            phases.append(save(self._scratch / path.stem, phase.astype(np.float32), image.affine))
        magnitudes = sorted(self._folder.glob("*part-mag*.gz"))
        return distrecon.qsm(mag=magnitudes, phase=phases, echo_times=times_ms, field_strength=3, quiet=True)

    def sphere(self, radius_mm, seed):
        """Draw a sphere at a random place where all of it is mapped."""
        depth = ndimage.distance_transform_edt(self._rest.mask.values, self._sizes)
        points = positions(depth.shape, self._sizes)
        centre = np.random.default_rng(seed).choice(points[depth > radius_mm])
        return np.linalg.norm(points - centre, axis=-1) <= radius_mm

    def recovered(self, sphere, change_ppm):
        """The rise of the sphere's contrast between the blocks, as a share of the change."""
        field = forward_field(sphere * np.float32(change_ppm), self._sizes, self._rest.inferred["b0_direction"], pad=16)
        course = (self._run(field).chi.values - self._rest.chi.values)[sphere].mean(axis=0)
        return (course[self.ON].mean() - course[~self.ON].mean()) / change_ppm
