"""Plans the job that copies a scan into a chunked store."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import ArraySpec, BlockIO, Job, Stage
from distrecon.errors import InputError
from distrecon.families.layout import Layout
from distrecon.families.memory import check_memory
from distrecon.families.mrsi.job import convert as mrs
from distrecon.io.scan.diffusion import converted_table
from distrecon.io.scan.echoes import open_scan
from distrecon.io.scan.reader import ScanReader
from distrecon.settings import ScanInputs
from distrecon.storage import is_location


def plan(inputs: ScanInputs) -> Job:
    if spectra := mrs.find(inputs.source):
        return mrs.plan(spectra)
    for source in filter(is_location, inputs.source):
        if str(source).lower().endswith((".h5", ".mrd")):
            raise InputError(f"{source}: k-space needs no conversion. `distrecon tgv` reads it a slice at a time")
    scan = open_scan(inputs)
    check_memory(scan.leading[0], 2 * len(scan.parts), 8)
    reader = ScanReader(scan, inputs.phase_range, for_copy=True)
    layout = Layout(scan.grid, scan.n_frames, scan.repetition_time_s, {"echo": scan.n_echoes})
    arrays = {"magnitude": layout.series("magnitude", "1", "echo")}
    if len(scan.parts) > 1:
        arrays["phase"] = layout.series("phase", "rad", "echo")
    writes = tuple(arrays)

    constants = {**layout.coordinates, "echo": np.arange(1, scan.n_echoes + 1)}
    if scan.echo_times_ms:
        # The attribute by which xarray knows a coordinate that is not a dimension.
        arrays = {
            name: replace(spec, attrs={**spec.attrs, "coordinates": "echo_time_ms"}) for name, spec in arrays.items()
        }
        arrays["echo_time_ms"] = ArraySpec(("echo",), "float64", attrs={"long_name": "echo time", "units": "ms"})
        constants["echo_time_ms"] = np.array(scan.echo_times_ms)
    arrays |= {**layout.coordinate_arrays, "echo": ArraySpec(("echo",), "int32", attrs={"long_name": "echo number"})}

    blocks = tile(layout.sizes, {"time": 1, "echo": 1})
    stage = Stage("input", partial(_copy, reader), writes, blocks, memory_bytes=8 * 4 * math.prod(scan.grid.shape))
    stated = ("field_strength_t", "manufacturer", "image_type", "acquisition_type")
    facts = {name: getattr(scan, name) for name in stated}
    entries = list(reader.inputs)
    if table := converted_table(scan.leading[0]):
        facts["gradient_table"] = {"bval": table.b_values.tolist(), "bvec": table.vectors.tolist()}
        entries.append(table.entry())
    return Job(
        kind="scan",
        sizes=layout.sizes,
        arrays=arrays,
        stages=[stage],
        inputs=entries,
        settings=reader.settings(),
        constants=constants,
        attrs={**layout.attrs, **{name: value for name, value in facts.items() if value}},
        inferred={"grid": scan.grid.describe(), **reader.facts()},
        warnings=reader.warnings,
        scans=list(reader.staged.values()),
    )


def _copy(reader: ScanReader, io: BlockIO) -> None:
    echo, frame = (io.block.core[dim].start for dim in ("echo", "time"))
    for name, values in reader.volume(echo, frame)._asdict().items():
        if values is not None:
            io.write(name, values, time=frame, echo=echo)
