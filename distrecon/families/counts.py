"""The type of a setting that counts iterations or voxels, which compiled kernels hold in a machine integer."""

from typing import Annotated

from pydantic import Field

MOST = 2**31 - 1
Count = Annotated[int, Field(gt=0, le=MOST)]
