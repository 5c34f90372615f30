import itertools
from types import SimpleNamespace

import pytest
import xarray as xr
from field_inputs.field_files import save

from lenkf_dist.errors import InputError, spelled
from lenkf_dist.observations.fields import piece
from lenkf_dist.observations.fields.ingestion import open_field
from lenkf_dist.observations.fields.merging import MergedField
from lenkf_dist.observations.fields.sources import read_pieces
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


@pytest.fixture
def peek(tmp_path):
    """What ingest would store, which is ten times as quick without the store."""

    def merged(inputs, **options):
        field = MergedField(read_pieces(inputs, FieldOptions(**options), tmp_path / "work"))
        header, block = field.header, field.read(slice(0, len(field.header.time.values)))
        if block.conflict:
            raise InputError(block.conflict)
        remarks = " ".join(spelled(remark) for piece in field.pieces for remark in piece.remarks)
        values = block.values.reshape(-1, *header.grid.shape)
        found = {
            "times": header.time.stamps(),
            "values": values,
            "weights": block.weights,
            "remarks": remarks,
        }
        return SimpleNamespace(**vars(header), **found)

    return merged
