"""Job files: their TOML, their steps and their cluster."""
