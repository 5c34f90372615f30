"""Ingesting as a map over blocks: the same store wherever they run, and none done twice."""

import hashlib
import os

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_inputs.field_files import field, save, truth, values_of

from lenkf_dist import InputError, assimilate, ingest
from lenkf_dist.observations.fields.census import take_census
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.observations.fields.writing import StoreWriter
from lenkf_dist.options import FieldOptions

pytestmark = [pytest.mark.usefixtures("tiny_blocks"), pytest.mark.filterwarnings("ignore:.*undeclared fill")]


def elsewhere(task, items):
    """As on workers: each task on a copy of its own, and the last one first."""
    results = [cloudpickle.loads(cloudpickle.dumps(task))(item) for item in list(items)[::-1]]
    return iter(results[::-1])


def content(path):
    return {str(file.relative_to(path)): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def with_fills():
    values = truth(13)
    values[::3, 0] = -999
    return values


@pytest.fixture
def writes(monkeypatch):
    """The first stage of each block that is written. The job is stopped once there are `writes.limit`."""

    class Writes(list):
        limit = None

    def write(self, start, *arrays):
        if len(done) == done.limit:
            raise KeyboardInterrupt
        done.append(start)
        real(self, start, *arrays)

    done, real = Writes(), StoreWriter.write
    monkeypatch.setattr(StoreWriter, "write", write)
    return done


@pytest.mark.parametrize("kind", ["maps", "series", "zarr", "points"])
def test_the_store_is_the_same_wherever_the_blocks_run(tmp_path, kind):
    dataset, path, options = field(with_fills()), tmp_path / "a.nc", FieldOptions()
    if kind == "zarr":
        dataset.to_zarr(path := tmp_path / "a.zarr", zarr_format=2)
    elif kind == "points":
        dataset.to_dataframe().to_csv(path := tmp_path / "a.csv")
        options = FieldOptions(grid=10)
    else:
        save(dataset, path, chunksizes=(13, 1, 2) if kind == "series" else (1, 3, 4))
    here, there = (open_field(path, tmp_path / how.__name__, options, None, how) for how in (map, elsewhere))
    assert content(here.path) == content(there.path)
    expected = np.where(with_fills() == -999, np.nan, with_fills())
    np.testing.assert_allclose(values_of(there), expected, rtol=1e-6)
    np.testing.assert_array_equal(xr.open_zarr(there.path)["sst"], values_of(there))


def test_blocks_whose_file_a_worker_cannot_see_are_read_by_the_client(tmp_path):
    path = save(field(), tmp_path / "a.nc")

    def blind(task, items):
        path.rename(tmp_path / "hidden")
        results = list(elsewhere(task, items))
        (tmp_path / "hidden").rename(path)
        return iter(results)

    np.testing.assert_array_equal(
        values_of(open_field(path, tmp_path / "a", FieldOptions(), None, blind)), truth()
    )


@pytest.mark.parametrize("limit", [3, 10], ids=["first pass", "second pass"])
def test_a_resume_writes_only_the_blocks_that_are_left(tmp_path, writes, limit):
    path = save(field(with_fills()), tmp_path / "a.nc")
    ingest(path, tmp_path / "whole.zarr")
    every, writes[:], writes.limit = list(writes), [], limit
    with pytest.raises(KeyboardInterrupt):
        ingest(path, tmp_path / "a.zarr")
    writes.limit = None
    for _ in range(2):  # the second finds it finished
        ingest(path, tmp_path / "a.zarr", resume=True)
    assert writes == every
    assert content(tmp_path / "a.zarr") == content(tmp_path / "whole.zarr")
    assert {path.name for path in tmp_path.iterdir()} == {"a.nc", "a.zarr", "whole.zarr"}
    with pytest.raises(InputError, match="already exists"):
        ingest(path, tmp_path / "a.zarr", resume=True, sel="lat=0:10")


@pytest.mark.parametrize("change", ["input", "chunk"])
def test_a_resume_keeps_nothing_that_has_changed(tmp_path, writes, change):
    path, writes.limit, expected = save(field(), tmp_path / "a.nc"), 2, truth()
    with pytest.raises(KeyboardInterrupt):
        ingest(path, tmp_path / "a.zarr")
    if change == "input":
        os.utime(save(field(expected := truth(seed=1)), path), (0, 0))
    else:
        next(tmp_path.rglob("sst/0.0.0")).write_bytes(b"")
    writes.limit = None
    np.testing.assert_array_equal(ingest(path, tmp_path / "a.zarr", resume=True)["sst"], expected)


def test_assimilate_resumes_its_reading(tmp_path, writes):
    path, writes.limit = save(field(truth(8)), tmp_path / "a.nc"), 2
    options = {"members": 4, "model_error_sd": 1, "workers": 0}
    with pytest.raises(KeyboardInterrupt):
        assimilate(path, tmp_path / "a.zarr", **options)
    writes.limit = None
    assert assimilate(path, tmp_path / "a.zarr", resume=True, **options).status == "complete"
    assert writes == [0, 2, 4, 6]
    assert not list(tmp_path.rglob("observations.zarr"))


def test_the_census_counts_and_digests_each_step(read):
    values = truth(7)
    values[:, 0, 1] = values[2] = np.nan
    census = take_census(read(field(values)), elsewhere)
    assert census.by_stage.tolist() == [11, 11, 0, 11, 11, 11, 11]
    assert np.flatnonzero(~census.ever).tolist() == [1]
    days = pd.date_range("2000-01-01", periods=7).strftime("step %Y-%m-%d")
    digests = [hashlib.sha256(step.astype(float).tobytes()).hexdigest()[:16] for step in values]
    assert list(census.digests.items())[1:] == list(zip(days, digests, strict=True))


def test_the_store_keeps_the_valid_range_in_physical_units(read, tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 5.0, "units": "m", "standard_name": "sea_ice_thickness"}
    packed = field((truth() * 10).astype("i2"), valid_range=np.array([-500, 1500], "i2"), **attrs)
    store = read(packed)
    assert store.attrs.items() >= {"valid_min": 0, "valid_max": 20, "units": "m"}.items()
    ingest(store.path, tmp_path / "part.zarr", sel="lat=0:10")
    assert FieldStore(tmp_path / "part.zarr").attrs == store.attrs
