import itertools

import pytest
import xarray as xr
from field_inputs.field_files import save

from lenkf_dist.observations.fields import piece
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.options import FieldOptions


@pytest.fixture
def read(tmp_path):
    """Ingest paths, or datasets after saving each as NetCDF."""
    numbers = itertools.count()

    def ingest(*inputs, **options):
        paths = [
            save(item, tmp_path / f"in{next(numbers)}.nc") if isinstance(item, xr.Dataset) else item
            for item in inputs
        ]
        return open_field(paths, tmp_path / f"out{next(numbers)}.zarr", FieldOptions(**options))

    return ingest


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Make small files take the paths that large ones do."""
    monkeypatch.setattr(piece, "BLOCK_BYTES", 200)
    monkeypatch.setattr("lenkf_dist.observations.fields.writing.CHUNK_BYTES", 100)
