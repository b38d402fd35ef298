"""Blocks get the same voxels from the inflated files as from chunks."""

import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon.families import voxel_copy
from distrecon.families.t2.job import slabs
from distrecon.io.scan import inflate_cache
from tests.families.dsi.scans import ball, crossings, save_scan
from tests.families.t2.conftest import AFFINE, save_echoes, two_pools
from tests.helpers import save, slow

SHAPE = (7, 6, 4)
MASK = np.random.default_rng(0).random(SHAPE) < 0.7
ECHOES = 1000 * two_pools(np.random.default_rng(1).uniform(0, 0.2, SHAPE), snr=200)


def dsi(folder):
    data, *table = crossings(SHAPE, ball(9))
    scan = save_scan(folder, data, *table)
    return lambda: distrecon.dsi(scan, mask=MASK, acceleration=2, quiet=True)


def t2_by_echo(folder):
    files = save_echoes(folder, ECHOES.astype(np.int16)[..., :30])
    return lambda: distrecon.t2(files, mask=MASK, quiet=True)


def t2_of_even_echoes(folder):
    file = save(folder / "mese.nii.gz", ECHOES, AFFINE, slope=(0.5, 0))
    return lambda: distrecon.t2(file, mask=MASK, echo_spacing=10, echoes="even", quiet=True)


@pytest.mark.parametrize(
    ("make", "lost"),
    [(dsi, False), (t2_by_echo, False), slow(t2_of_even_echoes, False), slow(dsi, True), slow(t2_by_echo, True)],
)
def test_blocks_read_inflated_files_in_place(tmp_path, monkeypatch, make, lost):
    """As after a resume elsewhere, the blocks may find the inflated copy gone, and no room for another."""
    run, in_place, blocks = make(tmp_path), voxel_copy.VoxelCopy._in_place, []

    def watched(copy, io):
        blocks.append(io.block)
        if lost:
            monkeypatch.setattr(inflate_cache, "MAX_BYTES", 0)
            for spool in inflate_cache._spools.values():
                spool.filled, spool.rest = 0, None
        return in_place(copy, io)

    monkeypatch.setattr(voxel_copy.VoxelCopy, "_in_place", watched)
    monkeypatch.setattr(voxel_copy, "_READ_BYTES", 1000)
    monkeypatch.setattr(slabs, "_BLOCK_VOXELS", 30)
    copied = run()
    assert not blocks
    monkeypatch.setattr(inflate_cache, "_LEAST_BYTES", 0)
    xr.testing.assert_equal(run(), copied)
    assert len(blocks) == (1 if make is dsi else 4)
