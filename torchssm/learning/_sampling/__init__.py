"""Samplers of the posterior over parameters."""
