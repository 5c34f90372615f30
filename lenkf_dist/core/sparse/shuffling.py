"""Shuffling a row of 24 floats in registers. LLVM does not find the instructions for that by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lenkf_dist.core.sparse.kernels import ROW
from lenkf_dist.core.sparse.vectors import WIDTH, intrinsic

BITS = 5  # of a place in a row
_WORD, _EIGHT = ir.IntType(32), 8


@intrinsic
def shuffled(_: Any, low: Any, high: Any, words: Any, start: Any, shift: Any) -> Any:
    """A row is two vectors. Its new entry k is the old one that five bits of `words[start + k]` name.

    The second vector's last lanes mean nothing, and eight more `words` than a row's must be readable.
    """

    def emit(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
        many = ir.VectorType(_WORD, 2 * WIDTH)
        first = builder.gep(context.make_array(words)(context, builder, args[2]).data, [args[3]])
        shifts = builder.insert_element(many(ir.Undefined), builder.trunc(args[4], _WORD), _WORD(0))
        places = builder.lshr(
            builder.load(builder.bitcast(first, many.as_pointer()), align=4),
            _lanes(builder, [0] * many.count, shifts),
        )
        places = builder.and_(places, many([2**BITS - 1] * many.count))
        features = context.codegen().magic_tuple()[2]
        shuffle = _by_sixteens if "+avx512f" in features else _by_eights if "+avx2" in features else _singly
        return context.make_tuple(builder, kinds.return_type, shuffle(builder, args[0], args[1], places))

    return types.UniTuple(low, 2)(low, high, words, types.intp, types.intp), emit


def _by_sixteens(builder: Any, low: Any, high: Any, places: Any) -> list[Any]:
    halves = (_lanes(builder, range(first, first + WIDTH), places) for first in (0, WIDTH))
    return [_call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, half, high) for half in halves]


def _by_eights(builder: Any, low: Any, high: Any, places: Any) -> list[Any]:
    thirds = [range(first, first + _EIGHT) for first in range(0, ROW, _EIGHT)]
    sources, found = [_lanes(builder, third, low, high) for third in thirds], []
    for wanted in (_lanes(builder, third, places) for third in thirds):
        picked, *others = (_call(builder, "llvm.x86.avx2.permps", source, wanted) for source in sources)
        for other, third in zip(others, thirds[1:], strict=True):
            is_there = builder.icmp_signed(">=", wanted, wanted.type([third.start] * _EIGHT))
            picked = builder.select(is_there, other, picked)
        found.append(picked)
    return [_lanes(builder, range(WIDTH), *found[:2]), _lanes(builder, range(WIDTH), found[2])]


def _singly(builder: Any, low: Any, high: Any, places: Any) -> list[Any]:
    both, found = _lanes(builder, range(2 * WIDTH), low, high), [low.type(None), low.type(None)]
    stored = builder.bitcast(cgutils.alloca_once_value(builder, both), both.type.element.as_pointer())
    for k in range(ROW):
        value = builder.load(builder.gep(stored, [builder.extract_element(places, _WORD(k))]))
        found[k // WIDTH] = builder.insert_element(found[k // WIDTH], value, _WORD(k % WIDTH))
    return found


def _lanes(builder: Any, lanes: Any, first: Any, second: Any = None) -> Any:
    """Of two vectors end to end."""
    chosen = ir.VectorType(_WORD, len(lanes))(list(lanes))
    return builder.shuffle_vector(first, second or first.type(None), chosen)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [one.type for one in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)
