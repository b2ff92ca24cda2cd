"""A point in the bulk: the minimum of `|z|^2 / 2 - sum(log(slack))`, an analytic centre."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import MANY_ROUNDINGS, Array, epsilon, namespace
from jax_lin_ess._numerics.barrier import Iterate, NewtonStep, first_iterate, minimise_barrier
from jax_lin_ess._numerics.linalg import (
    identity,
    inverse_cholesky,
    is_large,
    matvec,
    norm,
    solve_if_tame,
    vecmat,
)

ACCURACY, ROUNDINGS = 1e-3, 1e5
"""In the barrier's own standard deviations, and no less than so many roundings, which is what
float32 reaches. The point is only where the fit starts."""

WELL_INSIDE = 1e-3
"""With a smaller slack than this the search starts as from outside, which is the quicker way in."""


class Centre(NamedTuple):
    """The point, and new coordinates in which the barrier's curvature is near the identity."""

    z: Array
    step: Array  # from the first point, in the old coordinates
    change: Array  # old coordinates = change @ new coordinates; upper triangular
    directions: Array  # z per new coordinate
    G: Array  # slack per new coordinate
    slack: Array
    error: Array


def at_rest(z: Array, directions: Array, G: Array, slack: Array) -> Centre:
    """The result of a search that started at the centre."""
    xp = namespace(z)
    step = xp.zeros((*z.shape[:-1], G.shape[-1]), z.dtype)
    return Centre(z, step, identity(G), directions, G, slack, xp.zeros(z.shape[:-1], z.dtype))


def _newton(state: Iterate[Centre], pull: Array) -> NewtonStep[Centre]:
    old, xp, curvature = state.point, namespace(pull), state.dual / state.slack
    change, directions, G = old.change, old.directions, old.G
    force, solved = vecmat(pull, G) - vecmat(old.z, directions), None
    if is_large(G):
        solved = solve_if_tame(directions, G, curvature, force)
    if solved is None:  # whitening keeps the matrix tame however thin the region is
        weighted = G * xp.sqrt(curvature)[..., None]
        whiten = inverse_cholesky(directions.mT @ directions + weighted.mT @ weighted).mT
        change, directions, G = (m @ whiten for m in (change, directions, G))
        force = solved = vecmat(pull, G) - vecmat(old.z, directions)

    def moved(length: Array) -> Centre:
        z, step = old.z + length * matvec(directions, solved), length * matvec(change, solved)
        return Centre(z, old.step + step, change, directions, G, old.slack, old.error)

    return NewtonStep(matvec(G, solved), xp.sqrt(abs((solved * force).sum(-1))), moved)


def find_centre(directions: Array, z: Array, G: Array, slack: Array) -> Centre:
    """Search from `z`, where the constraints have `slack`; it need not be inside.

    Without an interior the search never arrives, so the caller must check the slack at the result.
    """
    xp, eps = namespace(z), epsilon(z)
    guess = xp.where((slack > WELL_INSIDE).all(-1, keepdims=True), slack, xp.maximum(abs(slack), 1))
    first = first_iterate(at_rest(z, directions, G, slack), slack, guess)
    last = minimise_barrier(_newton, first, max(ACCURACY, ROUNDINGS * eps), eps**1.5)
    return last.point._replace(slack=last.slack, error=last.error)


def find_centre_from_inside(directions: Array, z: Array, G: Array, slack: Array) -> Centre:
    """The same where every `slack` is positive, however small."""
    xp = namespace(z)
    # A power of two rounds nothing. JAX's `frexp` needs a 64-bit bitcast, which a TPU lacks.
    unit = xp.ldexp(1.0, xp.frexp(slack)[1]) if xp is np else xp.exp2(xp.ceil(xp.log2(slack)))
    centre = find_centre(directions, z, G / unit[..., None], slack / unit)
    return centre._replace(G=centre.G * unit[..., None], slack=centre.slack * unit)


def has_arrived(centre: Centre) -> Array:
    """To a standard deviation. Beyond 1e15 of them the rounding of `z` alone moves the minimum."""
    return centre.error < 1 + MANY_ROUNDINGS * epsilon(centre.z) * norm(centre.z)
