"""A user's function with its arguments, as they were at one moment, and the checks of what it returns."""

import inspect
import pickle
import re
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distrecon.errors import DistreconError, InputError, describe
from distrecon.io.grid import SPACE
from distrecon.numerics.arrays import Array, Shape

from .fingerprint import fingerprint
from .named_files import named_files
from .pickling import dumps

# The coordinates, the mask, and the table by which an export knows a diffusion signal.
_RESERVED = (*SPACE, "time", "mask", "b_vector")
_STORABLE = {"f": (np.float32, np.float64), "c": (np.complex64, np.complex128)}


class Output(NamedTuple):
    dtype: np.dtype[Any]
    shape: Shape
    """Of one voxel's value."""


@dataclass(frozen=True)
class Solver:
    name: str
    pickled: bytes = field(repr=False)
    """It goes to the workers, and never into a store."""
    digests: dict[str, str]
    files: list[dict[str, str]]
    warnings: list[str]

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: Mapping[str, Any] | None) -> "Solver":
        if not callable(function):
            raise InputError(f"the first argument is the function to run, and not a {type(function).__name__}")
        if not isinstance(arguments, Mapping | None) or not all(isinstance(key, str) for key in arguments or ()):
            raise InputError("arguments is a dict of the function's keyword arguments, by name")
        named, arguments = getattr(function, "func", function), dict(sorted((arguments or {}).items()))
        name = str(getattr(named, "__name__", type(named).__name__))
        try:
            inspect.signature(function, follow_wrapped=False).bind(None, **arguments)
        except TypeError as error:
            raise InputError(f"{name} cannot be called with an array and these arguments: {error}") from None
        except ValueError:
            pass  # A compiled function may have no signature.
        try:
            pickled = dumps((function, arguments))
        except Exception as error:
            raise InputError(
                f"{name} cannot be sent to a worker, with its arguments and the globals that it uses "
                f"({describe(error)}). Open files and make locks inside the function"
            ) from error
        try:
            (of_function, in_function), (of_arguments, in_arguments) = fingerprint(function), fingerprint(arguments)
        except Exception as error:
            warning = (
                f"a later run cannot tell whether {name} is the same ({type(error).__name__}), and will not resume"
            )
            return cls(name, pickled, {"function": f"unknown-{uuid.uuid4().hex[:16]}"}, [], [warning])
        digests = {"function": of_function, "arguments": of_arguments}
        return cls(name, pickled, digests, named_files(in_arguments, in_function), [])

    def call(self, values: Array, leading: Shape) -> dict[str, Array]:
        """Call the function. Each output's shape must begin with `leading`."""
        # A copy for each call, so that a function that changes its arguments or globals affects no other block.
        function, arguments = pickle.loads(self.pickled)
        returned = function(values, **arguments)
        if not isinstance(returned, Mapping) or not returned:
            found = "an empty dict" if isinstance(returned, Mapping) else f"a value of type {type(returned).__name__}"
            raise InputError(f"{self.name} returned {found}. Return a dict of arrays, as in {{'mean': values}}")
        return {name: self._array(name, value, leading) for name, value in returned.items()}

    def _array(self, name: Any, value: Any, leading: Shape) -> Array:
        where = f"{self.name} returned {name!r:.80}"
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,49}", name):
            raise InputError(f"{where}: a name is a letter, then up to 49 letters, digits, _ or -")
        if name.lower() in _RESERVED or re.search(r"_axis_\d+$", name):
            raise InputError(f"{where}: {', '.join(_RESERVED)} and NAME_axis_N are reserved. Choose another name")
        try:
            array = np.asarray(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}, which is not an array ({error})") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{where} with the dtype {array.dtype}. It must hold numbers or booleans")
        if array.shape[: len(leading)] != leading or not array.size:
            wanted = f"({', '.join(map(str, leading))}, ...)"
            raise InputError(f"{where} with the shape {array.shape}. For this input it must be {wanted}, and not empty")
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan if array.dtype.kind in "fc" else array.dtype.type(0), array)
        if array.dtype.kind in _STORABLE:
            # NIfTI lacks half precision, and Zarr more than double.
            single, double = _STORABLE[array.dtype.kind]
            return array.astype(single if np.can_cast(array.dtype, single) else double, copy=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def outputs(self, values: Array, leading: Shape) -> dict[str, Output]:
        """Describe what a trial on these values returns, which every block must then match."""
        found = {name: Output(a.dtype, a.shape[len(leading) :]) for name, a in self.call(values, leading).items()}
        if len({name.lower() for name in found}) < len(found):
            raise InputError(f"{self.name} returned names that differ only in case, which many disks cannot tell apart")
        return found

    def run(self, values: Array, leading: Shape, outputs: Mapping[str, Output]) -> dict[str, Array]:
        arrays = self.call(values, leading)
        if arrays.keys() != outputs.keys():
            raise DistreconError(f"{self.name} first returned {list(outputs)}, and now {list(arrays)}")
        for name, (dtype, shape) in outputs.items():
            array, where = arrays[name], f"{self.name} first returned {name!r}"
            if array.shape != leading + shape:
                now = array.shape[len(leading) :]
                raise DistreconError(f"{where} with the shape {shape} for each voxel, and now with {now}")
            if not (np.can_cast(array.dtype, dtype) or array.dtype.kind == dtype.kind in "fc"):
                raise DistreconError(f"{where} as {dtype}, and now as {array.dtype}. Give it one dtype, with astype")
        return arrays
