"""The default model of a gridded field, and how it is fitted to gappy data."""
