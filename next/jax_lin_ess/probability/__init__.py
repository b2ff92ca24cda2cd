"""Probabilities of boxes and of regions, and the densities that they normalise.

The ways in are `cdf.py` and `likelihood.py` for boxes, and `regions.py` and `density.py` for a
prepared problem. Boxes of up to three variables go to `quadrature.py`. All else is a lattice rule
over the sequential sweep (`integral.py`).

A value is computed in NumPy or in JAX, by the same code. For a fixed key it is smooth in the
problem, but for rare steps of at most its standard error, as where the order of the rows changes.
Its derivatives are those of the number returned, except where that number cannot show the true
ones: see `tails.py`, `corners.py`, `sliding.py` and `annealing.py`.

A *relative* result is the integral measured from the problem's origin, and is not divided by the
integral without limits. A density needs that form, since in a far tail both of those are huge.
"""
