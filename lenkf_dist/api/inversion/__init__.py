"""From the arguments of `invert` to the problem that is sampled."""
