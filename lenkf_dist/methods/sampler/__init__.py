"""Sampling the posterior of a regression: Algorithms 2 and 3, their rivals, and the warm-up."""
