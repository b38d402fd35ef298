"""Plans a T2 job: checks the input, and cuts the mask into slabs."""

from dataclasses import replace
from typing import Any

import numpy as np

from distrecon.engine.job import ArraySpec, Job, Stage
from distrecon.errors import InputError
from distrecon.families.layout import Layout
from distrecon.io.grid import SPACE
from distrecon.io.scan.choice import LONG_TRAIN
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import side_by_side

from ..methods import rim
from ..methods.slice_profile import AngleTable, Sinc
from ..methods.water_fractions import Windows
from ..reading.scan import Acquisition, survey_acquisition
from ..settings import T2Inputs, T2Settings
from .arrays import Outputs
from .compute import Steps
from .notes import Fit, Noise, Pulses, Summary
from .slabs import cut

# Enough for a median within a few per cent.
_SAMPLE_VOXELS = 2048
_VOLUMES_IN_CHUNK = 5
_BY_VOXEL = {"voxel": 2**15}


def plan(inputs: T2Inputs, settings: T2Settings) -> Job:
    """Check the input and plan the job. Bad input is refused here, before a store is touched."""
    scan = survey_acquisition(inputs, settings)
    model, grid, warnings = scan.model, scan.grid, list(scan.warnings)
    outputs = Outputs(len(model.echo_times_ms) >= LONG_TRAIN, settings.save)
    if not outputs.has_distribution and settings.spatial != "none":
        warnings.append("--spatial acts on T2 distributions, so it does nothing here")
        settings = settings.without_prior()
    settings = settings.filled()
    windows = Windows.on(model.t2_ms, settings.myelin_window, settings.free_water_t2)
    if outputs.has_distribution and not windows.myelin.any():
        raise InputError(
            "--myelin-window {:g} {:g} holds no T2 of the grid from {:g} to {:g} ms. Give ms, or widen it or "
            "--t2-range".format(*settings.myelin_window, *model.t2_range_ms)
        )
    slabs = cut(grid, scan.mask, model, settings)
    index = slabs.voxels(scan.mask)
    early = scan.early[index]
    scale, has_rim = float(np.median(early)), outputs.has_distribution and not settings.keep_rim
    picks, layers = side_by_side(
        lambda: _spread_by_rank(early, scan.last[index]),
        lambda: rim.layers(scan.mask, scan.early / np.float32(scale), grid.voxel_size_mm)[index] if has_rim else None,
    )
    has_angles = scan.angles_deg is not None
    count, blocks = len(early), slabs.blocks(scan.mask)
    steps = Steps(
        scan.magnitudes,
        scan.used,
        settings,
        model,
        windows,
        outputs,
        slabs,
        tuple(grid.voxel_size_mm),
        scale,
        has_angles,
    )

    others = outputs.sizes(model)
    layout = Layout(grid, 1, None, others, {SPACE[slabs.axis]: slabs.step, **dict.fromkeys(others, _VOLUMES_IN_CHUNK)})
    maps, coordinates = outputs.maps(layout), outputs.coordinates(model)
    scratch = {
        "inside": maps["mask"],
        "pick": ArraySpec(("sampled",), "int64"),
        "sample": ArraySpec(("sampled", "fitted_echo")),
    }
    constants = {**layout.coordinates, "inside": scan.mask, "pick": picks}
    constants["sample"] = steps.signals([along[picks] for along in index])
    constants |= {name: values for name, (_, values) in coordinates.items()}
    if scan.angles_deg is not None:
        scratch["given_angle"] = ArraySpec(("voxel",), steps=_BY_VOXEL)
        constants["given_angle"] = scan.angles_deg[index]
    sizes = {**layout.sizes, "fitted_echo": len(model.echo_times_ms), "voxel": count, "sampled": len(picks)}

    stages = []
    if isinstance(model.profile, Sinc):
        stages.append(Stage(Pulses.stage, steps.find_pulses))
    fit, writes = steps.fit_plain, tuple(maps)
    if outputs.has_distribution:
        scratch |= {"layer": ArraySpec(("voxel",), "uint8", _BY_VOXEL), "rim": maps["mask"]}
        constants["layer"] = layers if has_rim else np.zeros(count, np.uint8)
        stages.append(Stage(Noise.stage, steps.measure, memory_bytes=8 * count))
        fit, writes = steps.fit, (*writes, "rim")
    stages.append(Stage(Fit.stage, fit, writes, blocks, slabs.memory_bytes(scan.mask, model, settings)))
    stages.append(Stage(Summary.stage, steps.summarise, memory_bytes=16 * scan.mask.size))

    resolved = _resolved(scan, settings)
    return Job(
        kind="t2",
        sizes=sizes,
        arrays={
            **maps,
            **layout.coordinate_arrays,
            **{name: spec for name, (spec, _) in coordinates.items()},
            **{name: replace(spec, scratch=True) for name, spec in scratch.items()},
        },
        stages=stages,
        inputs=scan.inputs,
        settings=resolved,
        constants=constants,
        attrs=layout.attrs,
        inferred={**scan.inferred, "flip_angle": resolved["flip_angle"], **_inferred(steps, resolved)},
        warnings=warnings,
        scans=[scan.magnitudes.staged],
        scan_steps={SPACE[slabs.axis]: slabs.step},
    )


def _resolved(scan: Acquisition, settings: T2Settings) -> dict[str, Any]:
    """Return the settings for the store, with what the scan has decided."""
    model = scan.model
    resolved = settings.model_dump() | {
        "flip_angle": "from the map" if scan.angles_deg is not None else model.angle_deg or "fitted",
        "t2_range": model.t2_range_ms,
        "echo_times_ms": model.echo_times_ms,
        "slice_profile": {Sinc: "sinc", AngleTable: "file"}.get(type(model.profile), "none"),
        "save": settings.save or None,
    }
    if isinstance(model.profile, Sinc):
        resolved |= {name: resolved[name] or "auto" for name in ("refocus_width", "time_bandwidth", "pulse")}
    return resolved


def _inferred(steps: Steps, resolved: dict[str, Any]) -> dict[str, Any]:
    model, settings = steps.planned, steps.settings
    inferred = {"slice_profile": resolved["slice_profile"]}
    if steps.outputs.has_distribution:
        inferred["t2_grid"] = "{} from {:g} to {:g} ms".format(model.n_t2, *model.t2_range_ms)
        inferred["myelin_water"] = "{:.3g} to {:.3g} ms on the grid".format(*model.t2_ms[steps.windows.myelin][[0, -1]])
        if settings.reg != "none":
            inferred["penalty"] = "pools" if settings.penalises_by_pool else "equal"
    if steps.slabs.linked:
        inferred["prior"] = f"{settings.spatial} along {', '.join(SPACE[axis] for axis in steps.slabs.linked)}"
    return inferred


def _spread_by_rank(values: Array, for_ties: Array) -> Array:
    """Return the indices of a sample that is the same in whatever order the voxels come."""
    ranks = np.linspace(0, len(values) - 1, min(len(values), _SAMPLE_VOXELS))
    return np.argsort(values + 1j * for_ties)[np.rint(ranks).astype(int)]
