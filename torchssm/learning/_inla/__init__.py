"""Sequential INLA, and the grid that it runs on."""
