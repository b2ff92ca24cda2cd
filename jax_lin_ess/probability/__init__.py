"""The probability of a box or a region, and the normalised density."""
