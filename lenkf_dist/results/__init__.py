"""The result store, scores and the report."""
