"""Filters that keep one Gaussian, and update it by the Kalman equations."""
