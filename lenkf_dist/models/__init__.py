"""Priors, covariances and models, on plain arrays."""
