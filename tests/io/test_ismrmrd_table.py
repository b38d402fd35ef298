"""Chosen rows and fields of the table of acquisitions, against a read of the whole."""

import h5py
import ismrmrd
import numpy as np
import pytest

from distrecon.errors import InputError
from distrecon.io.ismrmrd.file import survey_file
from distrecon.io.ismrmrd.table import Table

from .test_ismrmrd import IMAGES, readouts, save

FIELDS = ("scan_counter", "flags", "idx")
PLAIN = {"chunks": (7,), "maxshape": (None,)}


def write(path, file_options, table_options):
    """Acquisitions from empty to larger than a collection, written in no order, and some of them twice."""
    random = np.random.default_rng(0)
    with h5py.File(path, "w", **file_options) as file:
        table = file.create_dataset("data", (60,), ismrmrd.hdf5.acquisition_dtype, **table_options)
        for row in [*random.permutation(60), 3, 41]:
            record = np.zeros(1, table.dtype)
            record["head"]["scan_counter"] = row
            record["data"][0] = random.random(random.choice([0, 1, 3, 700, 5000, 40_000]), np.float32)
            record["traj"][0] = random.random(row % 3, np.float32)
            table[row : row + 1] = record
    return path


@pytest.mark.parametrize(
    ("file_options", "table_options"),
    [
        ({}, PLAIN),
        ({}, {"chunks": (1,)}),
        ({"libver": "latest"}, PLAIN),
        ({"userblock_size": 512}, PLAIN),
        ({}, {"compression": "gzip"}),
        ({}, {}),
    ],
    ids=str,
)
def test_any_rows_of_any_layout_are_those_of_h5py(tmp_path, file_options, table_options):
    with h5py.File(write(tmp_path / "a.h5", file_options, table_options)) as file:
        table, expected = Table(file["data"], FIELDS), file["data"][...]
        for rows in (np.arange(60), np.arange(5, 16), np.array([0, 3, 4, 41, 59]), *np.arange(60)[:, None]):
            heads, values = table.read(rows)
            assert heads["scan_counter"].tolist() == rows.tolist()
            assert [each.tobytes() for each in values] == [each.tobytes() for each in expected["data"][rows]]


@pytest.mark.parametrize("place", [0, 4, 9, 14, 16, 25])
def test_a_damaged_heap_is_refused(tmp_path, place):
    """In a collection's signature, version or size, or in its first object's index or size."""
    path = save(tmp_path / "a.h5", 3 * readouts(np.tile(IMAGES, (30, 1, 1))))
    content = bytearray(path.read_bytes())
    content[content.rindex(b"GCOL") + place] ^= 0x2D
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        survey_file(path)
