"""Probabilities of boxes and of regions, and the densities that they normalise.

`boxes.py` and `regions.py` are the ways in. Up to three variables go to `quadrature.py`. All else
is a lattice rule over the sequential sweep (`integral.py`), and a probability near one is then
taken again by way of its complement (`near_one.py`).

The value of an integral is computed in NumPy or in JAX, by the same code. For a fixed key it is a
smooth function of the problem, and its derivatives are those of autodiff.
"""
