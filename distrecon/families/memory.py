"""Refuses, from its header, a scan that is too large to be checked where its job is planned."""

import math

from distrecon.engine.cluster.capacity import Capacity, format_bytes
from distrecon.errors import InputError
from distrecon.io.volumes import Image


def check_memory(image: Image, volumes: int, voxel_bytes: int) -> None:
    """Refuse a scan unless so many stored `volumes`, and `voxel_bytes` more for each voxel, fit in memory."""
    needed = math.prod(image.grid.shape) * (volumes * image.dtype.itemsize + voxel_bytes)
    if needed > (available := Capacity.of_machine().memory_bytes):
        raise InputError(
            f"{image.name}: checking a scan of {image.grid.describe()} takes about {format_bytes(needed)} of "
            f"memory, and this process may use {format_bytes(available)}. Crop the scan, or use a larger machine"
        )
