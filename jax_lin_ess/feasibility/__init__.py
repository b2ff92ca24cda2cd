"""Decide whether the constraints leave a region, a point or nothing, and find a point inside."""
