"""Branch and bound. Its trees grow as the data dictate, so it is NumPy, and imports no JAX."""
