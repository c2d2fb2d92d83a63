"""Autoregressions and regressions, written as linear-Gaussian systems."""
