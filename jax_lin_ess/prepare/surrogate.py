"""A normal with the same support as the user's, and the scale of the constraints.

Whether a region is empty or flat does not depend on the variances, so it can be decided under any.
"""

import numpy as np

from jax_lin_ess._numerics.arrays import Array, reciprocal, shared
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess.prepare.error_bounds import free_variables
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.problem import Problem

REWEIGHTINGS = 8

OFFSET_WEIGHT = 0.01
"""Offsets set the overall size. The ratios of the units are left to the coefficients."""

NEAR = 5.0
"""A term counts in the fit while its logarithm is about this near the largest of its row."""

ABSENT, LARGEST_LOG = -1e4, 300
"""Logarithms: of a term that is zero, and of the largest unit that float64 can square."""

RIDGE = 1e-12
"""Fixes the level of columns that no offset ties down."""


def natural_units(terms: np.ndarray, importance: np.ndarray) -> np.ndarray:
    """Units for the columns that make the terms of each row alike. The last column keeps its own.

    A least-squares fit to the logarithms (Curtis and Reid's scaling), reweighted so that a term
    which is small in any units, or a bound which stands for infinity, has little say.
    """
    present = terms != 0
    logs, units = np.log(np.where(present, abs(terms), 1)), np.zeros(terms.shape[1])
    given = present * importance[:, None]
    given[:, -1] *= np.where(importance > 1, 1, OFFSET_WEIGHT)
    weights = given
    for _ in range(REWEIGHTINGS):
        shares = weights * reciprocal(weights.sum(1, keepdims=True))
        links = weights.T @ shares
        np.fill_diagonal(links, 0)
        scaled, total = logs + units, links.sum(1)
        pull = (weights * ((shares * scaled).sum(1, keepdims=True) - scaled)).sum(0) * (total > 0)
        laplacian = np.diag(np.where(total > 0, total * (1 + RIDGE), 1)) - links
        units[:-1] += np.linalg.solve(laplacian[:-1, :-1], pull[:-1])
        scaled = np.where(present, logs + units, ABSENT)
        gap = (scaled.max(1, keepdims=True) - scaled) * (importance <= 1)[:, None]
        weights = given / (1 + (gap / NEAR) ** 2) ** 2
    return np.exp(np.clip(units[:-1], -LARGEST_LOG, LARGEST_LOG))


def split_support(factor: Factor) -> tuple[np.ndarray, Array, np.ndarray]:
    """The free variables, and a root of full rank for the others, with its left inverse."""
    free = np.asarray(free_variables(factor))
    sd, rank = norm(factor.root) * ~free, factor.nonzero.sum() - free.sum()
    if not factor.singular or rank <= 0:
        return free, shared(np.zeros((len(free), 0))), np.zeros((0, len(free)))
    left, values, _ = np.linalg.svd(factor.root * reciprocal(sd)[:, None], full_matrices=False)
    left, values = left[:, :rank], values[:rank]
    return free, sd[:, None] * left * values, (left / values).T * reciprocal(sd)


def surrogate(
    problem: Problem, factor: Factor, importance: np.ndarray
) -> tuple[np.ndarray, Factor]:
    """Its mean and factor. Variables that a singular support ties together share one unit."""
    (rows, offsets), (free, root, inverse) = problem.constraints(), split_support(factor)
    importance = importance * np.isfinite(offsets)
    mean = np.where(free & (importance @ abs(rows) > 0), 0, problem.mean)
    levels = np.where(importance > 0, offsets + rows @ mean, 0)
    units = natural_units(np.c_[rows[:, free], abs(rows) @ norm(root), levels], importance)
    axes, nothing = np.eye(len(free))[free], np.zeros((int(not free.any()), len(free)))
    root = shared(np.hstack([axes.T * units[:-1], root * units[-1], nothing.T]))
    return mean, factor._replace(
        root=root,
        inverse=shared(np.vstack([axes / units[:-1, None], inverse / units[-1], nothing])),
        nonzero=root.any(0),
        flat=shared(np.array(False)),
    )
