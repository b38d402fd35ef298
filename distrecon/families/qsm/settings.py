"""The inputs and settings of `distrecon qsm`."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator, model_validator

from distrecon.settings import NAMES_HELP, Accepts, Count, Names, OneOrMore, ScanInputs, Settings, setting

Method = Literal["masked-tv", "l2", "l2-weighted", "l1", "l1-weighted", "tkd"]
Weight = PositiveFloat | Literal["auto"]
Reference = Annotated[Any, Accepts("Data | OneOrMore[int | str] | None")]


class QsmInputs(ScanInputs):
    local_field: Any = setting(
        None, "invert this field in ppm, as given over the whole grid, in place of a scan", "FILE"
    )
    mask: Any = setting(None, "the brain (default: found from the magnitude)", "FILE")
    reference: Reference = setting(
        None,
        "the region whose mean susceptibility is zero: a mask, or with --labels a label's number or name, or several "
        "as in 4,43 (default: the whole mask)",
        "FILE|LABEL",
    )
    labels: Any = setting(None, "a label image for --reference, on any grid in the scan's space", "FILE")
    names: Names = setting(None, NAMES_HELP, "FILE")
    r2: Any = setting(
        None, "for --separate: R2 in 1/s, a *_T2map file or a t2 store, on any grid in the scan's space", "FILE|STORE"
    )

    @property
    def reference_labels(self) -> tuple[str, ...]:
        """Empty if the reference is an image."""
        given = self.reference if isinstance(self.reference, list | tuple) else [self.reference]
        are_labels = all(isinstance(item, str) or hasattr(item, "denominator") for item in given)
        texts = tuple(map(str, given)) if are_labels else ()
        return () if any(re.search(r"(?i)\.nii(\.gz)?$", text) for text in texts) else texts

    def locations(self) -> Iterator[tuple[str, Any]]:
        return (entry for entry in super().locations() if entry[0] != "reference" or not self.reference_labels)


class QsmSettings(Settings):
    method: Method | None = setting(
        None, "the dipole inversion (default: masked-tv, or l1 for --local-field with no --mask)"
    )
    lambda_: Weight = setting(
        "auto", "the regularisation weight, for ppm and mm; auto takes it from the noise, or an L-curve", "X|auto"
    )
    mu: Weight = setting("auto", "the splitting penalty of l1, l1-weighted and masked-tv", "X|auto")
    edge_share: Annotated[float, Field(ge=0, le=0.9)] = setting(
        0.3, "the share of the magnitude's differences in the mask that count as edges", "SHARE"
    )
    tkd_threshold: Annotated[float, Field(gt=0, le=2 / 3)] = setting(0.19, "the smallest divisor of tkd", "X")
    tolerance: Annotated[float, Field(ge=0, lt=1)] = setting(
        0.01, "stop once an iteration changes the map by less than this share", "SHARE"
    )
    max_iterations: Count = setting(100, "stop here in any case, with a warning", "N")
    pad: Annotated[NonNegativeInt, Field(le=1024)] | None = setting(
        None,
        "zeros on each side of the inversion's grid (default: a few; for --local-field, only with masked-tv)",
        "VOXELS",
    )
    unwrap: Literal["path", "laplacian"] = setting("path", "spatial phase unwrapping")
    background: Literal["vsharp", "sharp", "pdf"] | None = setting(
        None, "background removal (default: vsharp, or none for masked-tv, which fits the background itself)"
    )
    radius: Annotated[float, Field(gt=0, le=1000)] | None = setting(
        None, "the sphere of sharp, or the largest of vsharp (default: 5 or 12, less for a small brain)", "MM"
    )
    drift: Literal["slices", "global", "none"] = setting(
        "slices", "in a series, remove the field's change over time in each slice, or in the whole brain alone"
    )
    motion: Literal["rigid", "none"] | None = setting(
        None, "in a series, correct the head's motion, and give maps in the first frame's position (default: rigid)"
    )
    flip_phase: bool | None = setting(
        None, "negate the phase or not, so that veins come out bright (default: found from the data)", negatable=True
    )
    b0_direction: tuple[float, float, float] | None = setting(
        None, "B0 along the three voxel axes (default: from the affine)", ("I", "J", "K")
    )
    save: Annotated[tuple[Literal["local_field", "total_field", "swi", "swi_mip"], ...], OneOrMore] = setting(
        (), "also keep these arrays", many=True
    )
    mip_thickness: Annotated[float, Field(gt=0, le=1000)] | None = setting(
        None, "the slab of swi_mip, as the nearest odd number of slices (default: 9, less for a small brain)", "MM"
    )
    separate: bool = setting(False, "split chi into its paramagnetic and diamagnetic sources, chi_para and chi_dia")
    relaxometric_constant: Annotated[float, Field(ge=0.01, le=1e5)] | None = setting(
        None, "for --separate: the R2′ of 1 ppm of sources, in 1/s (default: 137 at 3 T, in proportion to B0)", "X"
    )
    force: bool = setting(False, "reconstruct a scan that a check of the data has refused")

    @field_validator("save")
    @classmethod
    def _in_order(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(sorted(set(names)))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.b0_direction is not None and not any(self.b0_direction):
            raise ValueError("--b0-direction must not be 0 0 0")
        if self.method == "tkd" and self.lambda_ != "auto":
            raise ValueError("--method tkd has no --lambda; set --tkd-threshold")
        if self.relaxometric_constant and not self.separate:
            raise ValueError("--relaxometric-constant is for --separate")
        if self.mip_thickness and "swi_mip" not in self.save:
            raise ValueError("--mip-thickness is for --save swi_mip")
        return self
