"""The region whose mean susceptibility is zero: a mask, or some labels of a label image."""

from collections.abc import Sequence

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.images import read_mask
from distrecon.io.labels.image import read_labels
from distrecon.numerics.arrays import Mask
from distrecon.storage import as_path, is_location

from ..settings import QsmInputs


def read_reference(inputs: QsmInputs, grid: Grid, scan_files: Sequence[str]) -> tuple[Mask, dict[str, str], str]:
    """The region on `grid`, its entry for the store's list of inputs, and the names of its labels, if any."""
    if not (wanted := inputs.reference_labels):
        return *read_mask(inputs.reference, "reference", grid), ""
    if inputs.labels is None:
        if is_location(inputs.reference) and as_path(inputs.reference).exists():
            return *read_mask(inputs.reference, "reference", grid), ""
        raise InputError(f"--reference {', '.join(wanted)[:200]}: no such file. For a label, give --labels too")
    labels = read_labels(inputs.labels, grid, inputs.names, scan_files)
    if not set(wanted) <= set(labels.names.values()):
        wanted = tuple(part for label in wanted for part in label.split(","))
    region, entry = read_mask(labels.region(*wanted), "reference", grid)
    return region, entry | {"name": labels.file}, ", ".join(labels.names[labels.number(label)] for label in wanted)
