"""What matters in a patient: a haematoma at the surface, and the loss in a thin slab."""

import numpy as np
import pytest

import distrecon
from distrecon.families.qsm.methods.slab import slab_coverage

from ...helpers import positions, save_bids, slow
from .lesions import with_lesion
from .real_heads import Cosmos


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


def test_a_haematoma_without_signal_is_not_left_out_in_silence(small, tmp_path):
    points = positions(small.head.brain.shape, small.head.voxel_size_mm)
    inside = points[small.head.brain]
    dead = np.linalg.norm(points - inside[inside[:, 0].argmax()], axis=-1) < 28
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, small.phase.shape)
    save_bids(
        tmp_path,
        small.magnitude * np.where(dead, 0.01, 1),
        np.where(dead, noise, small.phase),
        small.affine,
        small.times,
    )
    result = distrecon.qsm(tmp_path, mask=small.head.brain, quiet=True)
    assert "mL has no usable phase" in " ".join(result.warnings)
    assert not small.result.warnings


def test_only_a_mask_that_the_scan_has_cut_is_a_slab():
    flat_brain = np.linalg.norm(positions((40, 50, 24)) / (18, 24, 11), axis=-1) < 1
    assert slab_coverage(flat_brain, (1, 1, 1)) == 1
    assert slab_coverage(flat_brain[..., 8:16], (1, 1, 1)) == pytest.approx(8 / (0.6 * 48))
    assert slab_coverage(flat_brain[..., 8:16], (1, 1, 4)) == 1


@pytest.mark.slow
def test_a_slab_of_the_real_head_states_its_loss(real_data, tmp_path):
    head = Cosmos(real_data, tmp_path)
    result, found, true = head.slab(30)
    slope = found @ true / (true @ true)
    assert slope > 0.72
    # The second time, the table is known as distrecon's own.
    for _ in range(2):
        table = distrecon.regions(result, tmp_path / "table.tsv", labels=1 * head.nuclei[3], maps=["chi"])
    np.testing.assert_allclose(table["recovery"], slope, atol=0.1)
    assert f"recovered at {100 * table['recovery'][0]:.0f} %" in " ".join(result.warnings)
