"""Gridded, station and point files, turned into one Zarr store that is read a stage at a time."""
