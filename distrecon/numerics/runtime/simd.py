"""Sixteen float32 values, or a small matrix's row of float64 ones, as one number in a compiled kernel.

A stencil may read sixty places at once. LLVM cannot prove that they never overlap, and so leaves such a loop scalar.
It also makes little of loops as short as forty values. With this type the vectors are explicit, and LLVM cuts them
to the width of any CPU. Indices count whole vectors, and like Numba's own are checked only with NUMBA_BOUNDSCHECK=1.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from distrecon.numerics.arrays import Array

LANES = 16
Width = tuple[int, ...]
"""An item for each cache line of a row. A tuple's length is part of its type, and so is known when compiling."""

_LINE_BYTES = 64
_LINES = {types.float32: ir.VectorType(ir.FloatType(), LANES), types.float64: ir.VectorType(ir.DoubleType(), 8)}
# What an array holds, and as what that is computed. int16 takes half the time to fetch.
_COMPUTED = {types.float32: types.float32, types.float64: types.float64, types.int16: types.float32}
_INT, _WORD = ir.IntType(32), ir.IntType(64)
_FLAGS = ("contract", "nsz")


class _Lanes(types.Type):
    def __init__(self, dtype: Any = types.float32, lines: int = 1) -> None:
        self.dtype, self.lines = dtype, lines
        super().__init__(name=f"Lanes({dtype}, {lines})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any):
        super().__init__(manager, kind, ir.ArrayType(_LINES[kind.dtype], kind.lines))


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    memory = np.zeros(math.prod(shape) + _LINE_BYTES, dtype)
    skip = -memory.ctypes.data % _LINE_BYTES // memory.itemsize
    return memory[skip : skip + math.prod(shape)].reshape(shape)


def aligned_zeros(*shape: int, dtype: Any = np.float32) -> Array:
    """An array of `shape` vectors of sixteen, none of which straddles two cache lines."""
    return _aligned((*shape, LANES), dtype)


def as_rows(values: Array, multiple: int = 8) -> Array:
    """In float64, with zeros that fill the last axis up to a multiple of this, which is whole cache lines."""
    *shape, length = values.shape
    rows = _aligned((*shape, length + -length % multiple), np.float64)
    rows[..., :length] = values
    return rows


def width_of(rows: Array) -> Width:
    return (0,) * (rows.shape[-1] * rows.itemsize // _LINE_BYTES)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _kind(*arguments: Any) -> _Lanes:
    """That of the first vector. Scalars alone make sixteen float32."""
    return next((kind for kind in arguments if isinstance(kind, _Lanes)), _Lanes())


def _lines(context: Any, builder: Any, lanes: _Lanes, kind: Any, value: Any) -> list[Any]:
    """Of a vector, or of a scalar that is repeated in every lane."""
    if kind == lanes:
        return [builder.extract_value(value, line) for line in range(lanes.lines)]
    line = _LINES[lanes.dtype]
    first = builder.insert_element(line(None), context.cast(builder, value, kind, lanes.dtype), _INT(0))
    return [_shuffle(builder, first, first, [0] * line.count)] * lanes.lines


def _addresses(context: Any, builder: Any, signature: Any, values: Any, lines: int, check: bool = True) -> list[Any]:
    array, dtype = context.make_array(signature.args[0])(context, builder, values[0]), signature.args[0].dtype
    line = ir.VectorType(context.get_data_type(dtype), _LINES[_COMPUTED[dtype]].count)
    if check and context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, values[1], builder.udiv(array.nitems, _WORD(lines * line.count)))
    first = builder.bitcast(array.data, ir.ArrayType(line, lines).as_pointer())
    return [builder.gep(first, [values[1], _INT(index)]) for index in range(lines)]


def _holds_vectors(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in _COMPUTED and array.layout == "C"


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = _addresses(context, builder, signature, values, signature.return_type.lines)
    lines = [builder.load(address, align=2) for address in addresses]
    if signature.args[0].dtype == types.int16:
        lines = [builder.sitofp(line, _LINES[types.float32]) for line in lines]
    return cgutils.pack_array(builder, lines)


def _rounded(builder: Any, line: Any) -> Any:
    """To the nearest int16, for values within ±2²². Adding 1.5 × 2²³ leaves the whole number in the last bits."""
    integers, shift = ir.VectorType(_INT, LANES), line.type([1.5 * 2**23] * LANES)
    whole = builder.sub(builder.bitcast(builder.fadd(line, shift), integers), builder.bitcast(shift, integers))
    for beyond, end in (("<", integers([-(2**15)] * LANES)), (">", integers([2**15 - 1] * LANES))):
        whole = builder.select(builder.icmp_signed(beyond, whole, end), end, whole)
    return builder.trunc(whole, ir.VectorType(ir.IntType(16), LANES))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    return (_Lanes(_COMPUTED[array.dtype])(array, types.intp), _load) if _holds_vectors(array) else None


@intrinsic
def load_row(typing: Any, array: Any, index: Any, width: Any) -> Any:
    if not _holds_vectors(array):
        return None
    return _Lanes(_COMPUTED[array.dtype], len(width))(array, types.intp, width), _load


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for number, address in enumerate(_addresses(context, builder, signature, values, value.lines)):
            line = builder.extract_value(values[2], number)
            builder.store(_rounded(builder, line) if array.dtype == types.int16 else line, address, align=2)

    is_valid = _holds_vectors(array) and isinstance(value, _Lanes) and value.dtype == _COMPUTED[array.dtype]
    return (types.void(array, types.intp, value), emit) if is_valid else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a vector ahead of its use. The index may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        (address,) = _addresses(context, builder, signature, values, 1, check=False)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)])

    return (types.void(array, types.intp), emit) if _holds_vectors(array) else None


def _by_line(build: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        lines = zip(*(_lines(context, builder, signature.return_type, *pair) for pair in pairs), strict=True)
        return cgutils.pack_array(builder, [build(builder, *line) for line in lines])

    return emit


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda typing, a: (_kind(a)(a), _by_line(build)))


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    return intrinsic(lambda typing, a, b: (_kind(a, b)(a, b), _by_line(build)))


def _sqrt(builder: Any, value: Any) -> Any:
    name = f"llvm.sqrt.v{value.type.count}{value.type.element.intrinsic_name}"
    root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), name)
    return builder.call(root, [value])


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


spread = _unary(lambda builder, value: value)
sqrt = _unary(_sqrt)
maximum = _binary(_maximum)
next_lanes = _binary(lambda builder, own, after: _shuffle(builder, own, after, range(1, LANES + 1)))
"""Of sixteen values: each one's successor, given the vector that follows."""
previous_lanes = _binary(lambda builder, own, before: _shuffle(builder, before, own, range(LANES - 1, 2 * LANES - 1)))
"""Likewise its predecessor, given the vector that comes before."""


def _reduced(builder: Any, lines: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """In an order that is the same on every CPU."""
    value = functools.reduce(combine, lines)
    while half := value.type.count // 2:
        value = combine(*(_shuffle(builder, value, value, range(start, start + half)) for start in (0, half)))
    return builder.extract_element(value, _INT(0))


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _reduced(builder, _lines(context, builder, lanes, lanes, values[0]), builder.fadd)

    return lanes.dtype(lanes), emit


@intrinsic
def highest(typing: Any, lanes: Any) -> Any:
    """Of finite float64 values: the largest, and its lane. That takes the place of its last bits during the search."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, mask, marked = ir.VectorType(_WORD, 8), 2 ** (8 * lanes.lines - 1).bit_length() - 1, []
        for number, line in enumerate(_lines(context, builder, lanes, lanes, values[0])):
            rounded = builder.and_(builder.bitcast(line, words), words([~mask] * 8))
            marked.append(builder.bitcast(builder.or_(rounded, words([8 * number + i for i in range(8)])), line.type))
        top = builder.bitcast(_reduced(builder, marked, functools.partial(_maximum, builder)), _WORD)
        parts = builder.bitcast(builder.and_(top, _WORD(~mask)), ir.DoubleType()), builder.and_(top, _WORD(mask))
        return cgutils.make_anonymous_struct(builder, parts)

    return types.Tuple((types.float64, types.intp))(lanes), emit


def _result(a: Any, b: Any) -> _Lanes | None:
    kind = _kind(a, b)
    return kind if kind in (a, b) and all(each == kind or isinstance(each, types.Number) for each in (a, b)) else None


def _arithmetic(instruction: str, *operators: Any) -> None:
    emit = _by_line(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for function in operators:
        type_callable(function)(lambda context: _result)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *kinds)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
