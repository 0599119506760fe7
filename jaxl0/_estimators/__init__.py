"""NumPy in, NumPy out: the fit that the estimators and the command share."""
