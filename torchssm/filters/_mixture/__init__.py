"""Filters that keep a mixture of Gaussians."""
