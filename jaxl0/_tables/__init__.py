"""From a table's columns to a model's terms, for the command and the estimators alike."""
