"""A problem's mass and density by the textbook's formulas, which autodiff takes to any order.

They hold for a regular covariance and independent rows, and cancel in far tails. So each comes with
an error bound: the relative error of a squared distance. Importance sampling takes over from there.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, reciprocal
from jax_lin_ess._numerics.linalg import inverse_root
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import FAR, nearest
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.probability.box import Box, Extra, standard_bound
from jax_lin_ess.probability.boxes import log_probabilities
from jax_lin_ess.probability.lattice import Mean
from jax_lin_ess.probability.layout import Layout, all_rows, coefficients

TOLERANCE = {"float32": 2e-3, "float64": 1e-6}
"""The most that rounding may put into a log mass or a log density."""


DEFINITE = 1e-4
"""A covariance with a smaller error bound than this is plainly regular."""


class ErrorBound(NamedTuple):
    relative: Array
    energy: Array  # of the equalities, which a density subtracts

    def allows(self, energy: Array) -> Array:
        error = self.relative * (1 + self.energy + abs(energy))
        return error < TOLERANCE[self.relative.dtype.name]


def _error_bound(problem: Problem, rows: Array, joint: Array) -> ErrorBound:
    """Of `rows @ x`, which start with `C` and have the covariance `joint`."""
    xp = namespace(joint)
    variances, root, p = xp.diag(problem.cov.matrix()), inverse_root(joint), len(problem.d)
    sharpness = xp.linalg.norm(root, axis=0)
    terms = (abs(rows) @ xp.sqrt(variances) * sharpness).max(initial=1) ** 2
    terms = terms * problem.cov.condition_number(variances)
    offsets = (abs(rows) @ abs(problem.mean) * sharpness).max(initial=0)
    miss = root[:p, :p] @ (problem.C @ problem.mean + problem.d)
    return ErrorBound(
        (epsilon(joint) * (terms + offsets)).astype(problem.mean.dtype), miss @ miss / 2
    )


def _intervals(problem: Problem, layout: Layout) -> tuple[Array, Array]:
    """The tightest limits of each leader."""
    xp = namespace(problem.b)
    low, high = -problem.b, xp.full_like(problem.b, np.inf)
    if len(layout.ratio) > len(low):
        low, high = (xp.concatenate(a) for a in zip((low, high), problem.bounds(), strict=True))
    scale = reciprocal(layout.ratio)
    low, high = xp.where(scale > 0, low, high), xp.where(scale > 0, high, low)
    follows = (layout.leader == np.arange(len(low))[:, None]) & (scale != 0)
    return (
        xp.where(follows, low * scale, -np.inf).max(1),
        xp.where(follows, high * scale, np.inf).min(1),
    )


def _as_box(
    problem: Problem, layout: Layout | None, cut: bool
) -> tuple[Box, Array, tuple[Array, Array]]:
    """The box and its widths, and the arguments of `_doubt`. Bounds alone need no `layout`."""
    xp = namespace(problem.mean)
    joint, mean, p = problem.cov.matrix(), problem.mean, len(problem.d)
    cov, basis, (lower, upper) = joint, xp.eye(len(mean), dtype=mean.dtype), problem.bounds()
    if layout:
        rows = all_rows(problem.A, len(layout.ratio) > len(problem.b))
        lows, highs = _intervals(problem, layout)
        lower = xp.where(layout.nonzero, lows[layout.pivots], -np.inf)
        upper = xp.where(layout.nonzero, highs[layout.pivots], np.inf)
        basis = xp.concatenate([problem.C, rows[layout.pivots] * layout.nonzero[:, None]])
        joint = basis @ joint @ basis.T + xp.diag(xp.pad(~layout.nonzero, (p, 0)))
        cov, mean = joint[p:, p:], basis[p:] @ mean
    if p:
        root = inverse_root(joint[:p, :p])
        shared = root @ joint[:p, p:]
        cov = cov - shared.T @ shared
        mean = mean - root @ (problem.C @ problem.mean + problem.d) @ shared
    sd, extra = xp.sqrt(xp.diag(cov)), None
    if layout and cut:
        parts = coefficients(rows, basis)
        slopes = xp.where(layout.involves, parts[:, p:], 0)
        level = slopes @ mean - parts[:, :p] @ problem.d
        slopes = xp.where(layout.cuts[:, None], slopes, np.arange(len(sd)) == 0)
        deviation = xp.sqrt((slopes @ cov * slopes).sum(1))
        ends = xp.where(layout.cuts, lows, -np.inf), xp.where(layout.cuts, highs, np.inf)
        extra = Extra(
            slopes * sd / deviation[:, None], *(standard_bound(e, level, deviation) for e in ends)
        )
    rho = xp.where(np.eye(len(sd), dtype=bool), 1, cov / xp.outer(sd, sd))
    box = Box(standard_bound(lower, mean, sd), standard_bound(upper, mean, sd), rho, extra)
    return box, standard_bound(upper, lower, sd), (basis, joint)


@or_numpy
@jit
def mass_error_bound(problem: Problem, layout: Layout | None) -> tuple[ErrorBound, Array]:
    """Also whether `direct_mass` is worth trying."""
    box, width, joint = _as_box(problem, layout, cut=False)
    error_bound = _error_bound(problem, *joint)
    usable = error_bound.allows((nearest(box.low, box.high) ** 2).sum() / 2)
    usable = usable & ((width > 1 / FAR) & (box.low < FAR)).all()
    if layout:
        lows, highs = _intervals(problem, layout)
        idle = (problem.b >= 0) | (layout.ratio[: len(problem.b)] != 0)
        usable = usable & layout.fits & (lows < highs).all() & idle.all()
    return error_bound, usable


@or_numpy
@functools.partial(jit, static_argnums=(2, 4))
def direct_mass(
    problem: Problem, layout: Layout | None, cut: bool, key_data: Array, num_draws: int
) -> Mean:
    """With a rigid layout, the derivative in `A` and `C` is left out."""
    if layout:
        A, C = (
            namespace(key_data).where(layout.rigid, without_tangents(a), a)
            for a in (problem.A, problem.C)
        )
        problem = dataclasses.replace(problem, A=A, C=C)
    box, width = jax.tree.map(lambda leaf: leaf[None], _as_box(problem, layout, cut)[:2])
    found = log_probabilities(box, width, key_data, num_draws)
    return Mean(*(leaf[0].astype(problem.mean.dtype) for leaf in found))


@or_numpy
@jit
def density_error_bound(problem: Problem) -> ErrorBound:
    cov, C = problem.cov.matrix(), problem.C
    own = _error_bound(
        dataclasses.replace(problem, C=C[:0], d=problem.d[:0]),
        namespace(problem.mean).eye(len(cov), dtype=C.dtype),
        cov,
    )
    if not len(C):
        return own
    plane = _error_bound(problem, C, C @ cov @ C.T)
    return ErrorBound(own.relative + plane.relative, plane.energy)


@jit
def direct_density(problem: Problem, x: Array) -> Array:
    """Of the normal given the equalities, in the Euclidean volume of their plane."""
    cov, C = problem.cov.matrix(), problem.C
    root = inverse_root(cov)
    constant = jnp.log(jnp.diag(root)).sum() - (len(cov) - len(C)) * LOG_ROOT_TWO_PI
    if len(C):
        plane, volume = inverse_root(C @ cov @ C.T), inverse_root(C @ C.T)
        miss = plane @ (C @ problem.mean + problem.d)
        constant += miss @ miss / 2 + jnp.log(jnp.diag(volume) / jnp.diag(plane)).sum()
        x = x - (x @ C.T + problem.d) @ (cov @ C.T @ plane.T @ plane).T
    return constant - (((x - problem.mean) @ root.T) ** 2).sum(-1) / 2
