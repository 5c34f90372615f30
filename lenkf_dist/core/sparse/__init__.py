"""Covariances held as a sparse factor of their inverse, at a cost linear in the state."""
