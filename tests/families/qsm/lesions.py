"""The detailed head with a ball of blood or calcium in it."""

from unittest import mock

import numpy as np

from distrecon.families.qsm.phantom import model

from ...helpers import positions


def with_lesion(direction, radius_mm, depth_mm, chi=0.8, r2star=110, voxel_size=(2, 2, 2), **scan):
    """Return a head and the core of its ball, whose centre is `depth_mm` below the surface. The brain clips it."""
    draw, found = model._detailed_matter, {}

    def add(shape, sizes, *more, **options):
        matter, points = draw(shape, sizes, *more, **options), positions(shape, sizes).astype("f4")
        unit, middle = np.divide(direction, np.linalg.norm(direction)), points[matter.brain][::50].mean(axis=0)
        ray = middle + np.arange(0, 120, 0.5)[:, None] * unit
        index = np.rint(ray / sizes + (np.array(shape) - 1) / 2).astype(int).clip(0, np.array(shape) - 1)
        found["centre"] = ray[np.flatnonzero(matter.brain[*index.T])[-1]] - depth_mm * unit
        ball = (np.linalg.norm(points - found["centre"].astype("f4"), axis=-1) < radius_mm) & matter.brain
        matter.chi[ball], matter.density[ball], matter.r2star[ball] = chi, 0.7, r2star
        return matter

    with mock.patch.object(model, "_detailed_matter", add):
        head = model.simulate_head(voxel_size, detailed=True, **scan)
    distance = np.linalg.norm(positions(head.chi.shape, voxel_size) - found["centre"], axis=-1)
    return head, (distance < radius_mm - max(voxel_size)) & head.brain
