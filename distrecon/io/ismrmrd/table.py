"""The table of acquisitions, read by rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distrecon.numerics.arrays import Array


class Table:
    def __init__(self, dataset: Any, fields: Sequence[str]):
        """Prepare to read the samples, and these `fields` of the acquisitions' headers."""
        # h5py builds a record's type anew for every read, which for the whole header takes longer than the read.
        head = np.dtype([(field, dataset.dtype["head"][field]) for field in fields])
        self._dataset = dataset.astype(np.dtype([("head", head), ("data", dataset.dtype["data"])]))

    def read(self, rows: Array) -> tuple[Array, list[Array]]:
        """Return the headers of these ascending rows, and the float32 values of each."""
        found = self._dataset[slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows]
        return found["head"], [*found["data"]]
