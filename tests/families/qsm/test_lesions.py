"""What matters in a patient: a haematoma at the surface, and the loss in a thin slab."""

import numpy as np
import pytest

import distrecon
from distrecon.families.qsm.methods.slab import slab_coverage

from ...helpers import positions, save_bids, slow
from .lesions import with_lesion


@pytest.mark.parametrize(
    "lesion",
    [
        {"direction": (1, 0, 0.3), "radius_mm": 14, "depth_mm": 10, "voxel_size": (3, 3, 3)},
        slow({"direction": (-0.4, -1, 0.4), "radius_mm": 16, "depth_mm": 8}),
    ],
)
def test_a_haematoma_at_the_surface_is_mapped(tmp_path, lesion):
    head, core = with_lesion(echo_times_ms=(4, 10, 16, 22), **lesion)
    signal = np.stack([next(head.frames(echo, 1, 50, 0)) for echo in range(4)])
    save_bids(tmp_path, np.abs(signal), np.angle(signal), head.affine, head.echo_times_ms)
    for mask in (head.brain, None):
        assert distrecon.qsm(tmp_path, mask=mask, quiet=True).chi.values[core].mean() == pytest.approx(0.8, rel=0.3)


def test_only_a_mask_that_the_scan_has_cut_is_a_slab():
    flat_brain = np.linalg.norm(positions((40, 50, 24)) / (18, 24, 11), axis=-1) < 1
    assert slab_coverage(flat_brain, (1, 1, 1)) == 1
    assert slab_coverage(flat_brain[..., 8:16], (1, 1, 1)) == pytest.approx(8 / (0.6 * 48))
    assert slab_coverage(flat_brain[..., 8:16], (1, 1, 4)) == 1
