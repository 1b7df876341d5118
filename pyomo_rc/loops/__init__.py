"""Run a controller against a plant or a record, and keep what happened."""
