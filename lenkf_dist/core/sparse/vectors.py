"""Sixteen floats as one Numba value, so that a pass serves sixteen members, or sixteen cases, at once.

Numba does not vectorise a short inner loop under an indirect index. With this type LLVM emits the widest
vector instructions that the processor has. It has + − × and /, with another or with a number.
"""

import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

WIDTH = 16
_FETCHED_AHEAD = 16  # rows
intrinsic: Any = extending.intrinsic  # its type hints count the typing context as an argument


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.vector = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), WIDTH)
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _Lanes(signature.args[0].dtype).vector.as_pointer()), [row])


def _as_lanes(context: Any, builder: Any, lanes: _Lanes, kind: Any, value: Any) -> Any:
    if kind == lanes:
        return value
    scalar, index = context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)([0] * WIDTH))


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """A row of a C-ordered array, taken as (rows, WIDTH)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, args), align=4)

    return _Lanes(block.dtype)(block, row), emit


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _as_lanes(context, builder, _Lanes(block.dtype), value, args[2])
        builder.store(lanes, _row_pointer(context, builder, signature, args), align=4)

    return types.void(block, row, value), emit


@intrinsic
def zeros(_: Any, block: Any) -> Any:
    """Of the type of this block's rows."""
    lanes = _Lanes(block.dtype)
    return lanes(block), lambda *_: lanes.vector(None)


@intrinsic
def larger(_: Any, value: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floor = _as_lanes(context, builder, value, other, args[1])
        return builder.select(builder.fcmp_ordered("<", args[0], floor), floor, args[0])

    return value(value, other), emit


@intrinsic
def root(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = (
            ir.FunctionType(value.vector, [value.vector]),
            f"llvm.sqrt.v{WIDTH}f{value.dtype.bitwidth}",
        )
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return value(value), emit


@intrinsic
def least_lane(_: Any, value: Any) -> Any:
    """The first that holds the least number. With a NaN, it is any lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least, lanes = args[0], ir.VectorType(ir.IntType(32), WIDTH)
        for step in (8, 4, 2, 1):
            other = builder.shuffle_vector(least, least, lanes([lane ^ step for lane in range(WIDTH)]))
            least = builder.select(builder.fcmp_ordered("<", least, other), least, other)
        bits = builder.bitcast(builder.fcmp_ordered("==", least, args[0]), ir.IntType(WIDTH))
        last = bits.type(1 << WIDTH - 1)
        return builder.zext(builder.cttz(builder.or_(bits, last), cgutils.true_bit), cgutils.intp_t)

    return types.intp(value), emit


@intrinsic(prefer_literal=True)
def fetch_earlier(_: Any, array: Any, row: Any, size: Any) -> Any:
    """Ask the cache for a row some way before this one, of a constant `size` in four-byte entries.

    Processors do not foresee long rows that descend. A row before the first does no harm.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word, byte = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        data, first = context.make_array(array)(context, builder, args[0]).data, args[1]
        first = builder.mul(builder.sub(first, first.type(_FETCHED_AHEAD)), first.type(size.literal_value))
        for offset in range(0, size.literal_value, WIDTH):
            place = builder.gep(data, [builder.add(first, first.type(offset))])
            builder.call(prefetch, [builder.bitcast(place, byte), word(0), word(3), word(1)])

    return types.void(array, types.intp, size), emit


@intrinsic
def transpose_tile(_: Any, source: Any, start: Any, target: Any, end: Any) -> Any:
    """Copy 16 × 16 values, transposed, from the corner `start` to the corner `end` of C-ordered arrays.

    An array's last row stands in for any that it lacks.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(kind: Any, value: Any, corner: Any) -> list[Any]:
            array, pointers = context.make_array(kind)(context, builder, value), []
            (height, width), (top, left) = (
                cgutils.unpack_tuple(builder, one) for one in (array.shape, corner)
            )
            for row in (builder.add(top, top.type(i)) for i in range(WIDTH)):
                row = builder.select(
                    builder.icmp_signed("<", row, height), row, builder.sub(height, top.type(1))
                )
                place = builder.gep(array.data, [builder.add(builder.mul(row, width), left)])
                pointers.append(builder.bitcast(place, _Lanes(kind.dtype).vector.as_pointer()))
            return pointers

        tile, half = [builder.load(row, align=4) for row in rows(source, *args[:2])], WIDTH // 2
        zips = [[first + i // 2 + i % 2 * WIDTH for i in range(WIDTH)] for first in (0, half)]
        masks = [ir.VectorType(ir.IntType(32), WIDTH)(one) for one in zips]
        for _ in range(4):  # perfect shuffles
            tile = [
                builder.shuffle_vector(tile[i], tile[i + half], mask) for i in range(half) for mask in masks
            ]
        for value, row in reversed([*zip(tile, rows(target, *args[2:]), strict=True)]):
            builder.store(value, row, align=4)

    corner = types.UniTuple(types.intp, 2)
    return types.void(source, corner, target, corner), emit


def _define(instruction: str, *operations: Any) -> None:
    def typer(first: Any, second: Any) -> Any:
        return next((one for one in (first, second) if isinstance(one, _Lanes)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        operands = (_as_lanes(context, builder, signature.return_type, *pair) for pair in pairs)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(operation, *kinds)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def blank_block(
    rows: int, dtype: DTypeLike = np.float32, make: Callable[..., np.ndarray] = np.zeros
) -> np.ndarray:
    """Of shape (rows, WIDTH), with each row at the start of a cache line."""
    buffer = make((rows + 1) * WIDTH, dtype)
    offset = -addressof(c_char.from_buffer(buffer.data)) % 64 // buffer.itemsize  # NumPy's own ways are slow
    return buffer[offset : offset + rows * WIDTH].reshape(rows, WIDTH)
