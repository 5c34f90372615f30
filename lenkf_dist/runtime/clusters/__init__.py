"""The kinds of cluster that a run can start or join."""
