"""The table of confounds of a finished QSM series."""

from collections.abc import Mapping
from typing import Any

from distrecon.engine.store.arrays import StoredArray

from ..methods.series.confounds import Columns, confounds
from .notes import bad_frames


def confounds_of(manifest: Mapping[str, Any], arrays: Mapping[str, StoredArray]) -> Columns:
    """Read the magnitude a few frames at a time, and build the table's columns."""
    magnitude, brain, motion = arrays["magnitude"], arrays["brain_mask"][...].T, arrays.get("motion")
    columns = confounds(
        (frame[brain] for batch in magnitude.volume_batches() for frame in batch.T),
        None if motion is None else motion[...].astype(float),
        0 if motion is None else motion.attrs["head_radius_mm"],
        magnitude.attrs.get("repetition_time_s"),
        bad_frames(manifest),
    )
    return columns | {"field_drift_hz": arrays["drift"][...]}
