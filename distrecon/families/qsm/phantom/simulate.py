"""The head phantom as a scanner's converter would write it, and the error of a result against it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from distrecon.anatomy.head_phantom import Tissue
from distrecon.io.grid import Grid
from distrecon.io.images import open_image
from distrecon.io.nifti.writer import write_nifti
from distrecon.numerics.arrays import Array
from distrecon.storage import write_whole

from .model import Head, simulate_head
from .scores import hfen_percent, nrmse_percent, xsim
from .settings import QsmPhantom

_REPETITION_TIME_S = 2.04
_MARK = "simulation"


def simulate(folder: Path, settings: QsmPhantom) -> None:
    if settings.subjects:
        _write_study(folder, settings, settings.subjects)
    else:
        write_head(folder, _head(settings, settings.seed), settings.frames, settings.snr, settings.seed)


def _head(settings: QsmPhantom, seed: int) -> Head:
    return simulate_head(
        settings.voxel_size * (3 // len(settings.voxel_size)),
        sorted(settings.echo_times),
        field_strength_t=settings.field_strength,
        tilt_deg=settings.tilt,
        bands=2 if settings.frames > 1 and len(settings.echo_times) > 1 else 1,
        seed=seed,
        detailed=True,
        fibres=settings.fibres,
    )


def write_head(folder: Path, head: Head, frames: int, snr: float, seed: int) -> None:
    """The scan, and the truth in `truth/`."""
    _write_maps(folder / "truth", head, chi=head.chi, brain=head.brain, labels=head.labels)
    _write_scan(folder, "sub-phantom", head, frames, snr, seed)


def _write_study(folder: Path, settings: QsmPhantom, count: int) -> None:
    truth = folder / "derivatives" / "truth"
    for place, kind in ((folder, "raw"), (truth, "derivative")):
        description: dict[str, Any] = {"Name": "Simulated heads", "BIDSVersion": "1.10.0", "DatasetType": kind}
        description["GeneratedBy"] = [{"Name": "distrecon simulate"}]
        write_whole(place / "dataset_description.json", f"{json.dumps(description, indent=2)}\n".encode())
    names = {t.value: t.name if t is Tissue.CSF else t.name.capitalize() for t in Tissue if t >= Tissue.CSF}
    rows = "".join(f"{number}\t{name.replace('_', ' ')}\n" for number, name in names.items())
    write_whole(truth / "dseg.tsv", f"index\tname\n{rows}".encode())
    for number in range(count):
        subject, seed = f"sub-{number + 1:02}", settings.seed + number
        head, below = _head(settings, seed), Path(subject, "func" if settings.frames > 1 else "anat")
        maps = {"Chimap": head.chi, "desc-brain_mask": head.brain, "dseg": head.labels * (head.labels >= Tissue.CSF)}
        _write_maps(truth / below, head, **{f"{subject}_{ending}": volume for ending, volume in maps.items()})
        _write_scan(folder / below, subject, head, settings.frames, settings.snr, seed)


def _write_maps(folder: Path, head: Head, **maps: Array) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, volume in maps.items():
        volume = volume.view(np.uint8) if volume.dtype == bool else volume
        write_nifti(folder / f"{name}.nii.gz", [volume], Grid(volume.shape, head.affine), volume.dtype, mark=_MARK)


def _write_scan(folder: Path, subject: str, head: Head, frames: int, snr: float, seed: int) -> None:
    """BIDS names and sidecars, 12-bit magnitudes and phases of ±4096."""
    grid = Grid(head.chi.shape, head.affine)
    folder.mkdir(parents=True, exist_ok=True)

    def stored(echo: int, part: str) -> Iterator[Array]:
        for signal in head.frames(echo, frames, snr, seed):
            if part == "mag":
                yield np.minimum(np.rint(np.abs(signal) * 2000), 4095)
            else:
                yield np.minimum(np.rint(np.angle(signal) * (2048 / np.pi)) * 2, 4094)

    series: dict[str, Any] = {"extra": (frames,), "step_s": _REPETITION_TIME_S} if frames > 1 else {}
    prefix, suffix = (f"{subject}_task-rest", "bold") if series else (subject, "MEGRE")
    for echo, time_ms in enumerate(head.echo_times_ms):
        sidecar = {"EchoTime": round(time_ms / 1e3, 9), "MagneticFieldStrength": head.field_strength_t}
        if series:
            sidecar["RepetitionTime"] = _REPETITION_TIME_S
        for part in ("mag", "phase"):
            stem = f"{prefix}_echo-{echo + 1}_part-{part}_{suffix}"
            write_nifti(folder / f"{stem}.nii.gz", stored(echo, part), grid, np.int16, mark=_MARK, **series)
            (folder / f"{stem}.json").write_text(json.dumps(sidecar, indent=2) + "\n")


def score(result: xr.Dataset, folder: Path) -> dict[str, float]:
    """The first frame against the truth that `simulate` wrote into `folder`."""
    chi, brain = (next(open_image(folder / "truth" / f"{n}.nii.gz", n).volumes()) for n in ("chi", "brain"))
    valid = result["mask"].values & (brain > 0)
    estimate = result["chi"].isel(time=0, missing_dims="ignore").values
    return {
        "NRMSE against the truth": nrmse_percent(estimate, chi, valid),
        "share of the brain mapped": float(100 * np.count_nonzero(valid) / np.count_nonzero(brain)),
        "HFEN against the truth": hfen_percent(estimate, chi, valid),
        "XSIM with the truth": 100 * xsim(estimate, chi, valid),
    }
