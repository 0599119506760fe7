"""Choosing the size and the ridge. Only the modules that run the solver import JAX."""
