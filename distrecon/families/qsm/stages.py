"""Each stage of susceptibility mapping, as a function of NumPy arrays.

Volumes are 3-D in any axis order, with `voxel_size_mm` and `b0_direction` in that same order.
Echoes go on an extra first axis. docs/qsm.md has an example of the whole chain.
"""

from distrecon.families.brain import brain_mask

from .background import pdf, sharp, vsharp
from .dipole import forward_field
from .echoes import fit_r2star
from .field import total_field
from .inversion import invert
from .masking import magnitude_edges, reliable_mask
from .unwrap import unwrap_laplacian, unwrap_path

__all__ = [
    "brain_mask",
    "fit_r2star",
    "forward_field",
    "invert",
    "magnitude_edges",
    "pdf",
    "reliable_mask",
    "sharp",
    "total_field",
    "unwrap_laplacian",
    "unwrap_path",
    "vsharp",
]
