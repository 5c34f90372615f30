"""Counter-based noise: a draw depends on its key alone, never on workers, retries or a resume.

The bits come from Philox4x32-10 (Salmon et al. 2011) and become normals by Box–Muller, with
polynomials in place of libm so that the loops vectorise. Normals have float32 resolution and
reach 6.7 standard deviations.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from lenkf_dist.compiled import compiled, lean

u32 = np.uint32
u64 = np.uint64
f32 = np.float32


class Stream(IntEnum):
    """What a draw is for. The numbers are part of every seeded result: add, never renumber."""

    START = 0
    FORECAST = 1
    ANALYSIS = 2
    ANCESTOR = 3
    BATCH = 4
    HOLDOUT = 5
    FIT = 6
    LATENT = 7
    IMPUTATION = 8
    PARAMETER = 9
    MOMENTUM = 10
    PREDICTION = 11
    INPUT_WEIGHTS = 12
    PROPAGATOR = 13
    REPLACEMENT = 14
    BACKWARD = 20
    COMMON = 21
    SPIN_UP = 30
    ACCEPTANCE = 40


@dataclass(frozen=True)
class Noise:
    """The draws of some members at one stage. Every array has one row per member."""

    seed: int
    stage: int
    members: range

    def normal(self, stream: int, iteration: int, width: int, dtype: DTypeLike = f32) -> np.ndarray:
        out = np.empty((len(self.members), width), f32)
        bits, key = np.empty(2 * _PIECE, u32), (u64(self.seed), self.stage, purpose(stream, iteration))
        _fill_normal_rows(out, bits, *key, self.members.start)
        return out.astype(dtype, copy=False)

    def uniform(self, stream: int, iteration: int, width: int) -> np.ndarray:
        """Float64 draws strictly between 0 and 1."""
        out = np.empty((len(self.members), width))
        _fill_uniform_rows(out, u64(self.seed), self.stage, purpose(stream, iteration), self.members.start)
        return out

    def centred(self, stream: int, iteration: int, width: int, dtype: DTypeLike = f32) -> np.ndarray:
        """Standard normals that sum to zero over the members, and so leave their mean alone."""
        draws, count = self.normal(stream, iteration, width, dtype), len(self.members)
        if count > 1:
            draws -= draws.sum(axis=0) / count
            draws *= (count / (count - 1)) ** 0.5
        return draws


def generator(seed: int, stream: int, *key: int) -> np.random.Generator:
    """A NumPy generator for choices that all members share, such as the mini-batch."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


def purpose(stream: int, iteration: int) -> int:
    """Stream and iteration, packed into one word of the counter."""
    return int(stream) << 24 | iteration


@compiled(inline="always")
def philox(c0: u32, c1: u32, c2: u32, c3: u32, seed: u64) -> tuple[u32, u32, u32, u32]:
    k0, k1 = u32(seed), u32(seed >> u64(32))
    for _ in range(10):
        first, second = u64(c0) * u64(0xD2511F53), u64(c2) * u64(0xCD9E8D57)
        c0, c2 = u32(u32(second >> u64(32)) ^ c1 ^ k0), u32(u32(first >> u64(32)) ^ c3 ^ k1)
        c1, c3 = u32(second), u32(first)
        k0, k1 = u32(k0 + u32(0x9E3779B9)), u32(k1 + u32(0xBB67AE85))
    return c0, c1, c2, c3


@lean(fastmath={"contract"})
def _box_muller(radial: np.ndarray, angular: np.ndarray, cosines: np.ndarray, sines: np.ndarray) -> None:
    for i in range(len(sines)):
        # log u = exponent * log 2 + log m, with m between sqrt(1/2) and sqrt(2).
        bits = f32((f32(radial[i]) + f32(0.5)) * f32(2.0**-32)).view(np.int32)
        exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
        m = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)
        t = (m - f32(1)) / (m + f32(1))
        t2 = t * t
        log_m = t * (f32(2) + t2 * (f32(2 / 3) + t2 * (f32(2 / 5) + t2 * (f32(2 / 7) + t2 * f32(2 / 9)))))
        radius = np.sqrt(abs(f32(2) * (f32(exponent) * f32(0.6931471805599453) + log_m)))
        # A quarter of the angle keeps the series short; two doublings restore it.
        a = f32(np.int32(angular[i])) * f32(np.pi / 4 * 2.0**-31)
        a2 = a * a
        s = a * (f32(1) + a2 * (f32(-1 / 6) + a2 * (f32(1 / 120) + a2 * f32(-1 / 5040))))
        c = f32(1) + a2 * (f32(-1 / 2) + a2 * (f32(1 / 24) + a2 * (f32(-1 / 720) + a2 * f32(1 / 40320))))
        s, c = f32(2) * s * c, c * c - s * s
        cosines[i], sines[i] = radius * (c * c - s * s), radius * (f32(2) * s * c)


@lean(no_cpython_wrapper=True)
def _fill_bits(
    bits: np.ndarray, blocks: int, first: int, seed: u64, stage: int, purpose: int, member: int
) -> None:
    """Write `blocks` Philox outputs as four runs of words, each `blocks` long."""
    w0, w1, w2, w3 = bits[:blocks], bits[blocks:], bits[2 * blocks :], bits[3 * blocks :]
    for i in range(blocks):
        w0[i], w1[i], w2[i], w3[i] = philox(u32(first + i), u32(member), u32(stage), u32(purpose), seed)


@intrinsic
def _as_floats(_: Any, words: Any) -> Any:
    """words.view(np.float32), which takes longer to compile than the rest of `fill_normal`."""
    floats = words.copy(dtype=types.float32)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        source = context.make_array(words)(context, builder, arguments[0])
        view = context.make_array(floats)(context, builder)
        view.data = builder.bitcast(source.data, view.data.type)
        for part in ("meminfo", "parent", "nitems", "itemsize", "shape", "strides"):
            setattr(view, part, getattr(source, part))
        return impl_ret_borrowed(context, builder, floats, view._getvalue())

    return floats(words), build


_PIECE = 1024  # normals made at a time, so that their bits stay in the first-level cache


@lean(inline="always")
def fill_normal(out: np.ndarray, bits: np.ndarray, seed: u64, stage: int, purpose: int, member: int) -> None:
    """One member's float32 normals, for fused kernels. `bits` is scratch from `bit_buffer`."""
    spare: Any = _as_floats(bits[_PIECE:])  # type: ignore[call-arg]
    for start in range(0, len(out), _PIECE):
        count = _PIECE if start + _PIECE < len(out) else len(out) - start
        # Whole vectors are cheaper than a scalar remainder, so round up and drop the excess.
        pairs = (count + 63) // 64 * 32
        _fill_bits(bits, pairs // 2, start // 4, seed, stage, purpose, member)
        target = out[start:] if count == 2 * pairs else spare
        _box_muller(bits[:pairs], bits[pairs:], target[:pairs], target[pairs : 2 * pairs])
        if count != 2 * pairs:
            rest = out[start:]
            for i in range(count):
                rest[i] = spare[i]


@compiled
def bit_buffer() -> np.ndarray:
    return np.empty(2 * _PIECE, np.uint32)


@lean
def _fill_normal_rows(
    out: np.ndarray, bits: np.ndarray, seed: u64, stage: int, purpose: int, first_member: int
) -> None:
    for row in range(len(out)):
        fill_normal(out[row], bits, seed, stage, purpose, first_member + row)


@compiled(nogil=True)
def _fill_uniform_rows(out: np.ndarray, seed: u64, stage: int, purpose: int, first_member: int) -> None:
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            high, low, _, _ = philox(u32(i), u32(first_member + row), u32(stage), u32(purpose), seed)
            out[row, i] = (np.float64(u64(high) << u64(20) | u64(low) >> u64(12)) + 0.5) * 2.0**-52
