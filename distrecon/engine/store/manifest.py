"""Checks a store's manifest, which docs/store.md describes. Keys that a user has added pass."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field, FiniteFloat

_Name = Annotated[str, Field(pattern=r"^\w[\w-]{0,63}$")]
_Count = Annotated[int, Field(ge=0, lt=2**53)]
_Positive = Annotated[FiniteFloat, Field(gt=0)]


def _matrix(size: int) -> pydantic.AfterValidator:
    def check(rows: list[list[float]]) -> list[list[float]]:
        if [len(row) for row in rows] != [size] * size or np.abs(rows).max() > 1e30:
            raise ValueError(f"should be a {size}×{size} matrix")
        if np.linalg.matrix_rank(np.array(rows)[:3, :3]) < 3:
            raise ValueError("should not be singular")
        return rows

    return pydantic.AfterValidator(check)


_Affine = Annotated[list[list[FiniteFloat]], _matrix(4)]


class _Part(pydantic.BaseModel):
    """A key with a default may be absent."""

    model_config = pydantic.ConfigDict(strict=True, protected_namespaces=())


class _Request(_Part):
    kind: str
    inputs: list[list[str]]
    settings: dict[str, Any]


class _Input(_Part):
    role: str
    name: str
    checksum: str


class _Stage(_Part):
    name: str
    blocks: _Count


class _Versions(_Part):
    distrecon: str


class _Lattice(_Part):
    b_step: _Positive
    radius_squared: Annotated[int, Field(ge=1, le=1024)]
    is_cube: bool
    axes: Annotated[list[list[FiniteFloat]], _matrix(3)]


class _Manifest(_Part):
    kind: str
    complete: bool
    state: Literal["creating", "running", "complete"]
    fingerprint: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    request: _Request
    settings: dict[str, Any]
    inputs: list[_Input]
    inferred: dict[str, Any]
    warnings: list[str]
    versions: _Versions
    stages: list[_Stage]
    arrays: list[_Name]
    notes: dict[str, list[dict[str, Any]]] = {}
    chunks: dict[str, _Count] = {}
    affine: _Affine | None = None
    scanner_affine: _Affine | None = None
    nifti_unit: Literal["mm", "micron", "meter"] = "mm"
    nifti_code: Annotated[int, Field(ge=0, le=5)] = 1
    repetition_time_s: _Positive | None = None
    field_strength_t: _Positive | None = None
    lattice: _Lattice | None = None
    model_format: int | None = None

    @pydantic.model_validator(mode="after")
    def _whole(self) -> Self:
        is_model = self.kind == "dsi-model"
        for name, is_there in {
            "notes": "notes" in self.model_fields_set or not self.complete,
            "affine": self.affine or self.kind not in ("qsm", "dsi", "t2", "lipid", "tgv", "scan"),
            "lattice": self.lattice or not is_model,
            "model_format": self.model_format is not None or not is_model,
            "settings.method": isinstance(self.settings.get("method"), str) or not is_model,
            "one of settings": self.request.settings.keys() <= self.settings.keys(),
            "one of arrays": self.chunks.keys() <= set(self.arrays) or not self.complete,
        }.items():
            if not is_there:
                raise ValueError(f"{name} is missing")
        if self.complete != (self.state == "complete"):
            raise ValueError("complete and state disagree")
        return self


class _Notes(_Part):
    settings: dict[str, Any] = {}
    warnings: list[str] = []


def _fault(part: type[_Part], content: Any) -> str | None:
    try:
        part.model_validate(content)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        cause = "is missing" if problem["type"] == "missing" else problem["msg"].removeprefix("Value error, ")
        return f"{'.'.join(map(str, problem['loc'])):.60} {cause.removeprefix('Input ')}".strip()
    return None


def manifest_fault(attrs: Mapping[str, Any]) -> str | None:
    return _fault(_Manifest, attrs)


def are_notes(content: Any) -> bool:
    """Check the notes of a finished block."""
    return _fault(_Notes, content) is None
