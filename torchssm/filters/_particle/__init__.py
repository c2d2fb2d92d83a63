"""Particle filters, with their proposals, resamplers and smoothers."""
