"""A result's store is what xarray would have written."""

import json

import numpy as np
import pytest
import xarray as xr

from lenkf_dist.results.float_arrays import FLAT_KEYS
from lenkf_dist.results.layout import Layout
from lenkf_dist.results.skeleton import Skeleton


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_files_are_xarrays(tmp_path):
    values = np.random.default_rng(0).standard_normal((3, 5000))
    dataset = xr.Dataset(
        {
            "two_chunks": (("x", "time"), values, {"range": np.array([0, 1.5]), "n": np.int8(3), "é": "ü"}),
            "single": (("time", "x"), values.T.astype(np.float32)),
            "missing": ("x", np.full(3, np.nan)),
            "empty": ("none", np.empty(0)),
            "scalar": 1.5,
            "whole": ("x", np.arange(3)),
            "filled": xr.Variable("x", [1.0, np.nan, 3], encoding={"_FillValue": -9.0}),
        },
        {
            "x": xr.Variable("x", [0.0, 1, 2], encoding={"_FillValue": None}),
            "depth": ("x", [5.0, 6, 7]),
            "unused": ("other", [1.0]),
        },
    )
    layout, ours, theirs = Layout(xr.Dataset(), {}, {}, "time"), tmp_path / "a.zarr", tmp_path / "b.zarr"
    Skeleton(ours, layout, {}).install(dataset)
    for variable in dataset.variables.values():
        chunks = layout.chunks(variable.dims, variable.shape)
        variable.encoding |= {"chunks": chunks, "chunk_key_encoding": FLAT_KEYS}
    dataset.to_zarr(theirs, zarr_format=3, write_empty_chunks=True)

    def files(store):
        return {
            path.relative_to(store): json.loads(path.read_bytes()) if path.suffix == ".json" else None
            for path in store.rglob("*")
        }

    assert files(ours) == files(theirs)
    xr.testing.assert_identical(xr.open_zarr(ours, chunks=None), dataset)
