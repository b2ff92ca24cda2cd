"""A basis of the plane that suits variances of very different sizes."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.feasibility.classify import Classified
from jax_lin_ess.numerics.arrays import Array, reciprocal, shared
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.reduction.standardise import arithmetic_error

FLAT, NOISE_ALONE = 1e-200, 1e-300
"""Weights in the choice of pivots: under a flat prior, and of a variable that only noise moves."""


class Graded(NamedTuple):
    """`x = point + basis @ a`. Each column moves one variable, and none with a tighter prior.

    The prior's precision in `a` is then well conditioned once its diagonal is scaled.
    """

    basis: Array  # (n, r)
    inverse: Array  # (r, n), which reads only the variable of each column
    gain: Array  # (n, equalities), which moves only the others


def graded_basis(found: Classified, C: Array, tightness: Array, rounding: float) -> Graded:
    """From a stand-in's plane. `tightness` is one over each variable's standard deviation."""
    plane, units = found.plane, norm(found.factor.root)
    (n, r), weight = plane.W.shape, np.maximum(tightness * units, FLAT)
    if r == n:
        order = np.eye(n)[np.argsort(-weight, kind="stable")]
        return Graded(shared(order.T * units[:, None]), shared(order / units), 0 * plane.gain)

    # A variable that is fixed must not seem to move: a tight prior would pin the direction.
    through = reciprocal(units)[:, None] * abs(plane.gain)
    noise = 4 * arithmetic_error(units) * (1 + through @ norm(C * units))
    if found.factor.live.sum() - r < len(C):
        noise = noise + 4 * rounding * through @ (abs(C) @ norm(plane.W))
    rest, columns, pivots = np.asarray(plane.W * reciprocal(units)[:, None]), [], []
    for _ in range(r):
        length = norm(shared(rest))
        merit = length * np.where(length > 4 * noise, weight, NOISE_ALONE)
        pivots.append(int(merit.argmax()))
        along = rest[pivots[-1]] / length[pivots[-1]]
        column = rest @ along
        rest = rest - column[:, None] * along
        rest[pivots[-1]] = 0
        columns.append(np.where((abs(column) > noise) | (np.arange(n) == pivots[-1]), column, 0))
    unit_basis, inverse = np.reshape(columns, (r, n)).T, np.zeros((r, n))
    inverse[:, pivots] = np.linalg.inv(unit_basis[pivots].T).T / units[pivots]
    basis = unit_basis * units[:, None]
    gain = plane.gain - basis @ (inverse @ plane.gain)
    gain[pivots] = 0
    return Graded(shared(basis), shared(inverse), gain)
