"""Filters, samplers and estimators. They know a model only through the protocols of `core`."""
