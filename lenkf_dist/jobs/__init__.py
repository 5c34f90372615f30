"""Fitting, calibrating, estimating and stopping: the only place where a model meets a method."""
