"""From a table and the settings of `invert` to a posterior, and from that to predictions."""
