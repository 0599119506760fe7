"""P-values and intervals after selection, by repeated sample splitting."""
