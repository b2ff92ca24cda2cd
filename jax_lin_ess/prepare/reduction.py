"""Reduce a problem to `x = g + W z`, `z ~ N(0, I)`, `G z + k >= 0`, with unit rows in `G`.

This is the paper's reduction with `y = L z`, less the directions that `F` removes. Shapes are
static: an unused direction is a zero column, and an unused constraint is the constraint
`0 + 1 >= 0`. Each tolerance bounds what rounding, entry by entry, could have done to the quantity
it judges.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import MARGIN, Array, epsilon, namespace, reciprocal
from jax_lin_ess._numerics.linalg import identity, matvec, norm
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.rounding import Rounding

UNREACHABLE = 1e16
"""A constraint this many standard deviations behind the mean is dropped. float32 can square
this."""

FACTORISATION_ROUNDINGS = 4, 32
"""In float32, which has no digits to be generous with, and in float64."""


class Plane(NamedTuple):
    """The normal conditioned on the equalities."""

    g: Array  # (n,)
    W: Array  # (n, r)
    V: Array  # (r, n), with V W = I on the nonzero directions
    nonzero: Array  # (r,)
    gain: Array  # (n, p), the paper's E


class ReducedConstraints(NamedTuple):
    """The inequalities on that plane."""

    G: Array  # (m, r)
    k: Array  # (m,)
    scale: Array  # (m,), one over the standard deviation of the row; zero if it is unused
    constant: Array  # (m,), rows that do not vary on the plane
    angle_error: Array  # (m,), how far rounding may have turned each
    fixed_error: Array  # (m,)
    relative_error: Array  # (m, n)

    def tolerance(self, plane: Plane, z: Array) -> Array:
        """The slack at `z` that rounding could account for."""
        x = abs(plane.g + matvec(plane.W, z))
        arithmetic = MARGIN * epsilon(z) * (matvec(abs(self.G), abs(z)) + epsilon(z) ** 0.25)
        return self.fixed_error + matvec(self.relative_error, x) + arithmetic


def arithmetic_error(like: Array) -> float:
    """The relative error of our own factorisations."""
    return FACTORISATION_ROUNDINGS[like.dtype == np.float64] * epsilon(like)


def condition(mean: Array, factor: Factor, C: Array, d: Array, rounding: Rounding) -> Plane:
    xp, p, L = namespace(mean), C.shape[-2], factor.root
    if p == 0:
        return Plane(g=mean, W=L, V=factor.inverse, nonzero=factor.nonzero, gain=C.mT)
    size = norm(C * norm(L)[..., None, :])
    unit = reciprocal(size)[..., None] * C
    # The factor's dead columns join as equalities, which also makes `right` a complete basis.
    dead = identity(L) * ~factor.nonzero[..., None]
    stacked = unit @ L
    if xp is not np or dead.any():
        stacked = xp.concatenate([stacked, dead], -2)
    left, values, right = xp.linalg.svd(stacked, stacked.shape[-2] < stacked.shape[-1])
    missing = [(0, 0)] * (values.ndim - 1) + [(0, L.shape[-1] - values.shape[-1])]
    left, values = xp.pad(left[..., :p, :], [(0, 0), *missing]), xp.pad(values, missing)
    directions = L @ right.mT

    noise = rounding.constraints * (abs(left) * (abs(unit) @ abs(directions))).sum(-2)
    floor = arithmetic_error(L) * xp.maximum(values[..., :1], 1) + factor.support_error[..., None]
    nonzero = values <= 2 * noise + floor
    solve = (reciprocal(values, ~nonzero)[..., None] * left.mT) * reciprocal(size)[..., None, :]
    gain = directions @ solve
    g = mean - matvec(gain, matvec(C, mean) + d)
    g = g - matvec(gain, matvec(C, g) + d)

    W = directions * nonzero[..., None, :]
    # A variable that the equalities fix must not flicker with the rounding in `W`.
    W = W * (norm(W) > arithmetic_error(L) * norm(L))[..., None]
    V = nonzero[..., None] * (right @ factor.inverse)
    return Plane(g=g, W=W, V=V, nonzero=nonzero, gain=gain)


def restrict(
    mean: Array,
    factor: Factor,
    plane: Plane,
    equalities: tuple[Array, Array],
    inequalities: tuple[Array, Array],
    rounding: Rounding,
    unreachable: float = UNREACHABLE,
) -> ReducedConstraints:
    (C, d), (A, b), xp = equalities, inequalities, namespace(mean)
    finite = xp.isfinite(b)
    offset = xp.where(finite, b, 0)
    G, k = A @ plane.W, matvec(A, plane.g) + offset

    # A row inherits the rounding of the equalities that were substituted into it.
    through = abs(A @ plane.gain)
    reach = abs(A) + through @ abs(C)
    prior = matvec(reach, norm(factor.root))
    moved = norm(matvec(factor.inverse, plane.g - mean))[..., None]
    support_error = factor.support_error[..., None] * prior
    relative_error = rounding.constraints * reach
    flat = 2 * matvec(relative_error, norm(plane.W)) + arithmetic_error(A) * prior + support_error
    fixed_error = (
        rounding.constraints * (abs(offset) + matvec(through, abs(d)))
        + arithmetic_error(A) * (matvec(reach, abs(plane.g)) + prior * moved)
        + support_error * moved
    )

    length = norm(G)
    constant = length <= flat
    scale = reciprocal(length, finite & ~constant & (k < unreachable * length))
    return ReducedConstraints(
        G=G * scale[..., None],
        k=xp.where(scale > 0, k * scale, 1),
        scale=scale,
        constant=constant & finite,
        angle_error=flat * scale,
        fixed_error=fixed_error * scale,
        relative_error=relative_error * scale[..., None],
    )


def orthonormal_basis(W: Array, nonzero: Array) -> tuple[Array, Array]:
    """`W = Q R`, where `Q` is orthonormal on the nonzero directions and zero on the others."""
    xp = namespace(W)
    Q, R = xp.linalg.qr(xp.concatenate([W, identity(W) * ~nonzero[..., None]], -2))
    return Q[..., : W.shape[-2], :], R


def log_volume(W: Array, nonzero: Array) -> Array:
    """Of `x` per unit volume of `z`. Large rows and columns go first, or they swamp small ones."""
    xp = namespace(W)
    rows, columns = xp.argsort(-norm(W), axis=-1), xp.argsort(-norm(W.mT), axis=-1)
    W = xp.take_along_axis(xp.take_along_axis(W, rows[..., None], -2), columns[..., None, :], -1)
    if xp is not np or not nonzero.all():
        W = xp.concatenate(
            [W, identity(W) * ~xp.take_along_axis(nonzero, columns, -1)[..., None]], -2
        )
    triangle = xp.linalg.qr(W, mode="r")
    return xp.log(abs(xp.diagonal(triangle, axis1=-2, axis2=-1))).sum(-1)
