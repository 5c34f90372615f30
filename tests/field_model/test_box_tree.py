import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from lenkf_dist.models.field.box_tree import BoxTree


@given(
    size=st.sampled_from([1, 2, 15, 16, 17, 255, 256, 257, 700]),
    axes=st.integers(1, 5),
    count=st.integers(1, 30),
    unit=st.sampled_from([1e-9, 1, 1e9]),
    reach=st.sampled_from([0.7, 100]),
    stretch=st.sampled_from([0.2, 1, 3]),
)
def test_the_tree_finds_what_a_scan_does(size, axes, count, unit, reach, stretch):
    rng, scales = np.random.default_rng(size), np.r_[stretch, np.ones(axes - 1)]
    points, places = (
        unit * rng.integers(5, size=(size, axes)),
        unit * rng.uniform(-1, 5, (20, axes)),
    )  # with ties
    ranks, limits = rng.permutation(size), rng.integers(size + 1, size=20)
    distances = np.pad(cdist(places * scales, points * scales), ((0, 0), (0, count)), constant_values=np.inf)
    distances[:, :size][(ranks >= limits[:, None]) | (distances[:, :size] >= unit * reach)] = np.inf
    found = BoxTree(points).nearest(
        places, count, ranks=ranks, limits=limits, reach=unit * reach, stretch=stretch
    )
    wanted = np.sort(distances)[:, :count]
    assert np.allclose(np.take_along_axis(distances, found, 1), wanted, atol=0)
    assert ((found == size) == np.isinf(wanted)).all()
    assert all(len({*row[row < size]}) == (row < size).sum() for row in found)


def test_a_place_that_is_no_number_has_no_neighbours():
    tree = BoxTree(np.random.default_rng(0).random((300, 2)))
    assert (tree.nearest(np.array([[np.nan, 0.5], [np.inf, 0.5]]), 3) == 300).all()
