"""Users' files, turned into chunked Zarr stores that are read lazily."""
