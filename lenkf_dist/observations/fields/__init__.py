"""Gridded, station and point files, turned into one Zarr store that is read a stage at a time."""

from lenkf_dist.observations.fields.ingestion import open_field, write_field
from lenkf_dist.observations.fields.opening import Inputs, input_paths
from lenkf_dist.observations.fields.options import FieldOptions
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.observations.fields.timeline import Timeline

__all__ = ["FieldOptions", "FieldStore", "Inputs", "Timeline", "input_paths", "open_field", "write_field"]
