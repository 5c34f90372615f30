"""Sixteen float32 values as one Numba value, so that a sparse pass serves sixteen members at once.

Numba does not vectorise a short inner loop under an indirect index. With this type LLVM emits
the widest vector instructions that the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

WIDTH = 16
intrinsic: Any = extending.intrinsic  # its type hints count the typing context as an argument
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    scalar, index = context.cast(builder, value, kind, types.float32), ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)([0] * WIDTH))


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    """A row of a C-ordered float32 array of shape (rows, WIDTH)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, args), align=4)

    return _LANES(block, row), emit


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = _as_lanes(context, builder, signature.args[2], args[2])
        builder.store(lanes, _row_pointer(context, builder, signature, args), align=4)

    return types.void(block, row, value), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, where any of the three may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c = (_as_lanes(context, builder, *pair) for pair in zip(signature.args, args, strict=True))
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    return _LANES(a, b, c), emit


def blank_block(rows: int) -> np.ndarray:
    """Zeros of shape (rows, WIDTH), with each row on one cache line."""
    buffer = np.zeros((rows + 1) * WIDTH, np.float32)
    offset = -buffer.ctypes.data % (4 * WIDTH) // 4
    return buffer[offset : offset + rows * WIDTH].reshape(rows, WIDTH)
