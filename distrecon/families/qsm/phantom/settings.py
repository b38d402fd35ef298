"""The settings of `distrecon simulate qsm`."""

from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator

from distrecon.io.limits import ECHOES, FRAMES
from distrecon.settings import Milliseconds, OneOrMore, Settings, setting


class QsmPhantom(Settings):
    """The simulated scan of `distrecon simulate qsm` and `distrecon demo qsm`."""

    voxel_size: Annotated[tuple[Annotated[float, Field(ge=0.5, le=8)], ...], OneOrMore] = setting(
        (2.0,), "in mm: one number, or three for the two sides in a slice and its thickness", "MM", many=True
    )
    frames: Annotated[int, Field(gt=0, le=FRAMES.most)] = setting(6, "the length of the series", "N")
    echo_times: Annotated[tuple[Milliseconds, ...], OneOrMore, Field(min_length=1, max_length=ECHOES.most)] = setting(
        (4.0, 12.0, 20.0, 28.0), "in ms", "MS", many=True
    )
    field_strength: Annotated[float, Field(ge=0.001, le=30)] = setting(3.0, "in tesla", "T")
    tilt: Annotated[float, Field(ge=-90, le=90)] = setting(15.0, "of the slices against B0", "DEGREES")
    snr: PositiveFloat = setting(70.0, "of the brain in the first echo", "X")
    fibres: bool = setting(
        True, "give white matter anisotropic χ and a microstructural shift, as real heads have", negatable=True
    )
    seed: NonNegativeInt = setting(0, "of the cortical folds, the veins, the coil and the noise", "N")
    subjects: Annotated[int, Field(gt=0, le=99)] | None = setting(
        None, "write a BIDS dataset of this many heads, with their masks and labels in derivatives/truth", "N"
    )

    @field_validator("voxel_size")
    @classmethod
    def _one_or_three(cls, sizes: tuple[float, ...]) -> tuple[float, ...]:
        if len(sizes) not in (1, 3):
            raise ValueError("should be one number or three")
        return sizes
