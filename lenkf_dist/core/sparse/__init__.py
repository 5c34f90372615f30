"""Sparse factors: of a matrix, exactly, and of a covariance's inverse, at a cost linear in the state."""
