"""Kalman recursions and their gradients, in float64. docs/kernels-kalman.md has the maths.

Passes are long because each is one chain of matrix products, whose steps share their workspace.
"""
