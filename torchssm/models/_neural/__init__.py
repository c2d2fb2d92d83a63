"""Continuous states with networks for dynamics or emissions."""
