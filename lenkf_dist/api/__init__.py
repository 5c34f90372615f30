"""The public functions: each joins observations, a model, a method and a result."""
