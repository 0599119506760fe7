"""The local search behind the default method."""
