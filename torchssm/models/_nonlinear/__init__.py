"""Models written as three distributions, and the ready-made ones."""
