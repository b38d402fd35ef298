"""Gradient tables to scan with."""

from pathlib import Path

from distrecon.errors import InputError
from distrecon.io.scan.gradients import table_texts
from distrecon.numerics.arrays import Array
from distrecon.storage import as_path, cause_of, is_taken, write_whole

from .methods.qspace.lattice import Lattice
from .methods.qspace.sampling import acquisition_order, choose_points
from .settings import SchemeSettings


def scheme(settings: SchemeSettings) -> tuple[Lattice, Array]:
    """Choose the q-space points to measure. Return the lattice, and the point of each volume."""
    radius_squared = int(settings.radius**2 + 0.05)
    lattice = Lattice(settings.bmax / radius_squared, radius_squared)
    points = choose_points(lattice, settings.acceleration, settings.seed)
    return lattice, acquisition_order(points, settings.b0_every, settings.seed)


def write_scheme(prefix: Path, settings: SchemeSettings) -> list[Path]:
    """Write a gradient table. It has no room for a mark, so a file with other contents is never replaced."""
    lattice, points = scheme(settings)
    texts = {as_path(f"{prefix}{suffix}"): text for suffix, text in table_texts(*lattice.table(points)).items()}
    for path, text in texts.items():
        if is_taken(path) and (not path.is_file() or path.read_bytes() != text.encode()):
            raise InputError(f"{path}: exists, and is not this table. Move it, or choose another prefix")
    try:
        for path, text in texts.items():
            if not path.exists():
                write_whole(path, text.encode())
    except OSError as error:
        raise InputError(f"{prefix}: cannot be written: {cause_of(error)}") from None
    return list(texts)
