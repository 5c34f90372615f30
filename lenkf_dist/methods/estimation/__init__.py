"""Unknown parameters of a dynamic model, learnt from the filter's likelihood."""
