"""Checks of the caller's arguments. None of them imports JAX."""
