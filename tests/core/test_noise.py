import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lenkf_dist.core.noise import Noise, _box_muller, philox


def test_philox_gives_the_published_answers():
    zero, ones = np.uint32(0), np.uint32(2**32 - 1)
    assert philox(*[zero] * 4, np.uint64(0)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert philox(*[ones] * 4, np.uint64(2**64 - 1)) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


def test_the_polynomials_agree_with_libm_out_to_the_extreme_bits():
    radial, angular = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    radial[:3], angular[:3] = [0, 1, 2**32 - 1], [0, 2**31, 2**31 - 1]
    cosines, sines = np.empty((2, 10_000), np.float32)
    _box_muller(radial, angular, cosines, sines)
    radius = np.sqrt(-2 * np.log((radial + 0.5) / 2**32))
    exact = radius * np.exp(1j * np.pi * angular.view(np.int32) / 2**31)
    assert np.allclose(cosines + 1j * sines, exact, rtol=0, atol=3e-5)


def test_draws_are_standard_normal_into_the_tails():
    draws = Noise(3, 0, range(200)).normal(0, 0, 100_001).ravel()
    assert stats.kstest(draws[::41], "norm").pvalue > 1e-3
    for cut in (1, 2, 3, 4, 4.5, 5):
        expected = len(draws) * stats.norm.sf(cut)
        for count in ((draws > cut).sum(), (draws < -cut).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


def test_draws_are_independent_across_keys_and_positions():
    width = 100_000
    base = Noise(1, 1, range(1, 3)).normal(1, 1, width)
    others = [Noise(*key, range(1, 2)).normal(1, 1, width) for key in [(2, 1), (1 + 2**32, 1), (1, 2)]]
    others += [Noise(1, 1, range(1, 2)).normal(*key, width) for key in [(2, 1), (1, 2)]]
    rows = np.vstack([base, *others, *(np.roll(base[0], lag) for lag in (1, 256, 512, 1024))])
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(len(rows))).max() < 4.5 / np.sqrt(width)


@given(st.integers(0, 2**63 - 1), st.integers(1, 9), st.integers(1, 2500))
def test_a_members_draws_do_not_depend_on_its_shard(seed, cut, width):
    for draw in (Noise.normal, Noise.uniform):
        parts = [draw(Noise(seed, 4, members), 1, 2, width) for members in (range(cut), range(cut, 10))]
        assert np.array_equal(np.vstack(parts), draw(Noise(seed, 4, range(10)), 1, 2, width))


def test_uniform_draws_are_uniform():
    assert stats.kstest(Noise(0, 0, range(300)).uniform(0, 0, 300).ravel(), "uniform").pvalue > 1e-3


def test_centred_draws_keep_unit_variance():
    draws = Noise(0, 0, range(4)).centred(0, 0, 100_000)
    assert np.abs(draws.sum(axis=0)).max() < 1e-5
    assert draws.var() == pytest.approx(1, abs=0.01)
