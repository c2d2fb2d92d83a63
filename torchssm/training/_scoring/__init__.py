"""Metrics of held-out data and of forecasts."""
