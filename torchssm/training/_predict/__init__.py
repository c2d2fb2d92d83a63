"""Applying a trained model to a new table."""
