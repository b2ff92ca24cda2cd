"""Expectations, the mass of the region, the density, and their derivatives."""
