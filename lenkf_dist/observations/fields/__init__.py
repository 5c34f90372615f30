"""Gridded, station and point files, turned into one Zarr store that is read a stage at a time."""

from lenkf_dist.observations.fields.ingestion import check_reading, open_field, write_field
from lenkf_dist.observations.fields.opening import Inputs, input_paths
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.observations.fields.timeline import Timeline

__all__ = ["FieldStore", "Inputs", "Timeline", "check_reading", "input_paths", "open_field", "write_field"]
