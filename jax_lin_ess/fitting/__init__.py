"""Fit a normal to the region, and derive from it the coordinates that the kernels work in."""
