"""Vectors of float64 for Numba, which stay in registers from one turn of a loop to the next.

Numba vectorises only simple inner loops, and keeps their sums in memory. These are LLVM's own
vectors, which it splits to fit whatever registers the CPU has. They take ``+``, ``-``, ``*``,
``/`` and ``abs``, and a number or a narrower vector on the left is repeated to fit. Indices count
the items of a contiguous array of any shape, and are not checked.
"""

import ctypes
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

from .compiling import cached

LANES = 8
# The lanes of one register, for a loop that needs all the registers.
REGISTER = 8 if "+avx512f" in codegen.get_host_cpu_features() else 4
intrinsic: Any = extending.intrinsic
_INT = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for a vector of ``width`` float64 lanes."""

    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(f"Vector({width})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


_PLAIN = Vector(LANES)


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(picks))(picks))


def _operands(builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, each repeated to the width of the result."""
    vector, result = signature.return_type, []
    for kind, value in zip(signature.args, values, strict=True):
        width = getattr(kind, "width", 1)
        if width == 1:
            value = builder.insert_element(vector.llvm(ir.Undefined), value, _INT(0))
        if width < vector.width:
            value = _shuffled(builder, value, value, [i % width for i in range(vector.width)])
        result.append(value)
    return result


def _address(context: Any, builder: Any, kind: Any, place: Any, vector: Vector) -> Any:
    array, index = place
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def result(first: Any, second: Any) -> Any:
        fits = isinstance(second, Vector) and first in (second, _PLAIN, types.float64)
        return second if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for function in operators:
        type_callable(function)(lambda context: result)
        lower_builtin(function, Vector, Vector)(lower)
        lower_builtin(function, types.float64, Vector)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@type_callable(abs)
def _type_abs(context: Any) -> Any:
    return lambda value: value if isinstance(value, Vector) else None


@lower_builtin(abs, Vector)
def _abs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.return_type
    kind = ir.FunctionType(vector.llvm, [vector.llvm])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{vector.width}f64")
    return builder.call(function, values)


def _loader(width: int) -> Any:
    vector = Vector(width)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], values, vector), align=8)

    return intrinsic(lambda typing, array, index: (vector(array, types.intp), lower))


# load(array, index): the lanes from there on. The wide forms share a loop's overhead.
load, load_twice, load_four_times = (_loader(count * LANES) for count in (1, 2, 4))
load_register = _loader(REGISTER)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from an index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[:2], vector), align=8)

    return types.void(array, types.intp, vector), lower


@intrinsic
def repeated(typing: Any, number: Any) -> Any:
    """A number in every lane."""
    return _PLAIN(types.float64), lambda _, builder, *call: _operands(builder, *call)[0]


@intrinsic
def added_up(typing: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, half = values[0], vector.width
        while half := half // 2:
            halves = (_shuffled(builder, total, total, [*range(i, i + half)]) for i in (0, half))
            total = builder.fadd(*halves)
        return builder.extract_element(total, _INT(0))

    return types.float64(vector), lower


@intrinsic
def at_most(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then if value <= limit else otherwise``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(builder, signature, values)
        return builder.select(builder.fcmp_ordered("<=", *operands[:2]), *operands[2:])

    vector = value if isinstance(value, Vector) else limit
    return vector(value, limit, then, otherwise), lower


@intrinsic
def transpose(typing: Any, source: Any, at: Any, step: Any, target: Any, to: Any, gap: Any) -> Any:
    """Copy a square of lanes, with rows ``step`` apart, to one with its columns ``gap`` apart."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def rows(kind: Any, array: Any, first: Any, stride: Any) -> list[Any]:
            places = (builder.add(first, builder.mul(stride, stride.type(i))) for i in range(LANES))
            return [_address(context, builder, kind, (array, place), _PLAIN) for place in places]

        square = [builder.load(row, align=8) for row in rows(source, *values[:3])]
        for bit in (1, 2, 4):  # swap this bit of the row's number with that of the lane's
            picks = [
                [(k & ~bit | side) + (LANES if k & bit else 0) for k in range(LANES)]
                for side in (0, bit)
            ]
            square = [
                _shuffled(builder, square[i & ~bit], square[i | bit], picks[bool(i & bit)])
                for i in range(LANES)
            ]
        for row, vector in zip(rows(target, *values[3:]), square, strict=True):
            builder.store(vector, row, align=8)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), lower


# For kernels that Python calls, and for the parts of them. None allocates, so none needs to count
# references to arrays, which is slow to compile and to run.
_OPTIONS: Any = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_jit: Any = functools.partial(numba.njit, **_OPTIONS)
kernel, part = cached(_jit), _jit(no_cpython_wrapper=True)
inlined = _jit(no_cpython_wrapper=True, forceinline=True)
# The same for code that makes small arrays of its own, which costs a count of references.
_allocating: Any = functools.partial(_jit, _nrt=True)
allocating_kernel, allocating_part = cached(_allocating), _allocating(no_cpython_wrapper=True)


def padded(count: int) -> int:
    """A count, rounded up to whole vectors."""
    return -(-count // LANES) * LANES


def zeros(*shape: int) -> np.ndarray:
    """Scratch space that starts on a cache line, as a vector that straddles two is loaded twice."""
    size = math.prod(shape)
    raw = np.zeros(size + LANES)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) // 8 % LANES
    return raw[first : first + size].reshape(shape)
