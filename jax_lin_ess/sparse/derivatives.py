"""How a sparse distribution moves when its mean, its variances, its bounds or `b` do.

Each variable keeps its quantile in its conditional, which gives a velocity. What is left of the
change is that of the conditionals' normalisers, which is the score. For independent variables that
is a constant, and the velocity is the exact reparameterisation.

Under equalities no variable can move alone. The draws then stay, and the score has all of the
change; or, if a constraint moves, the dense route takes over.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import reciprocal
from jax_lin_ess.expectations.jumps import REACH, jump_terms, jumps_along, random_signs
from jax_lin_ess.expectations.pathwise import draw_tangents
from jax_lin_ess.prepare.perturbation import (
    Effect,
    Tangent,
    effect_of,
    is_zero,
    read_tangent,
    with_zeros,
)
from jax_lin_ess.prepare.prepared import Dense, Prepared
from jax_lin_ess.prepare.problem import CONSTRAINTS, Problem
from jax_lin_ess.sparse.prepare import as_dense
from jax_lin_ess.sparse.problem import Sparse

T = TypeVar("T")
Function: TypeAlias = Callable[[jax.Array], T]

LEAST_ROOM = 1 / 16
"""Of a probe's reach. A variable nearer its bound is not probed: the noise would be unbounded."""

NUMBERS = 2**18
"""Of the draws that are worked on together."""


@read_tangent.register
def _read_tangent(dist: Sparse, tangent: Prepared) -> Tangent:
    moves = any(not is_zero(getattr(tangent.problem, name)) for name in CONSTRAINTS)
    return Tangent(with_zeros(tangent.problem), moves_support=True, moves_constraints=moves)


def _written_out(dist: Sparse, tangent: Tangent, use: str) -> tuple[Dense, Tangent]:
    dense, given = as_dense(dist, use), tangent.problem
    still = jax.tree.map(jnp.zeros_like, dense.problem)  # the sparse matrices are held fixed
    cov = still.cov if dist.graph and dist.graph.coupling else given.cov
    change = dataclasses.replace(given, A=still.A, C=still.C, cov=cov)
    return dense, Tangent(change, True, dense.region.num_constraints > 0)


def _effect_on_plane(dist: Sparse, tangent: Tangent, offsets: jax.Array) -> Effect:
    if tangent.moves_constraints:
        dense, tangent = _written_out(dist, tangent, "Under `C`, a derivative in a constraint")
        offsets = offsets + (dist.reference - dense.region.reference)
        effect = effect_of(dense, tangent, offsets)
        return Effect(effect.score, effect.velocity(offsets), None)

    def pull_and_curvature(problem: Problem) -> tuple[jax.Array, jax.Array]:
        fixed = dist.graph and dist.graph.coupling
        here = dataclasses.replace(problem, cov=dist.problem.cov if fixed else problem.cov)
        moved = dataclasses.replace(dist, problem=here)
        mode = here.mean - dist.reference + moved.pull(dist.reference)
        return mode / moved.variances(), 1 / moved.variances()

    pull, curvature = jax.jvp(pull_and_curvature, (dist.problem,), (tangent.problem,))[1]
    return Effect(offsets @ pull - offsets**2 @ curvature / 2, None, None)


@effect_of.register
def conditional_effect(dist: Sparse, tangent: Tangent, offsets: jax.Array) -> Effect:
    """A sparse precision is held fixed."""
    if dist.totals:
        return _effect_on_plane(dist, tangent, offsets)

    def one(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, (lower, upper) = dist.reference + offset, dist.problem.bounds()
        slack = dist.slack(x) if dist.rows else None
        fixed = dist.conditionals(x, slack)
        u = fixed.cdf(dist.reference - fixed.mode + offset)

        def moved(problem: Problem) -> tuple[jax.Array, jax.Array]:
            if not dist.graph:
                each = dataclasses.replace(dist, problem=problem).conditionals(x)
                return 0 * x[0], each.mode + each.offset_at(u)
            if dist.graph.coupling:
                problem = dataclasses.replace(problem, cov=dist.problem.cov)
            # An observed variable goes with its bounds, and pulls on the others as it does.
            here = dataclasses.replace(dist, problem=problem)
            y = jnp.where(lower < upper, x, problem.lower)
            shifted = None
            if slack is not None:  # the variables of a row share the work of following it
                level = here.slack(y)
                shift = jnp.where(jnp.isfinite(level), level - jax.lax.stop_gradient(level), 0)
                shifted = slack + dist.shares() * shift
            each = here.conditionals(y, shifted)
            centre = (each.mode - dist.reference) / each.sd - each.interval.origin
            centre = jnp.where(fixed.pinned | (not dist.graph.coupling), 0, centre)
            return each.log_mass() + centre @ centre / 2, each.mode + each.offset_at(u)

        return jax.jvp(moved, (dist.problem,), (tangent.problem,))[1]

    together = max(NUMBERS // offsets.shape[1], 1)
    score, velocity = jax.lax.map(jax.checkpoint(one), offsets, batch_size=together)
    return Effect(score, velocity, None)


def probed_jumps(f: Function[T], offsets: jax.Array, half: jax.Array, effect: Effect) -> T:
    """Each draw probes `half` to both sides, which has random signs."""
    assert effect.carried is not None
    weights = (effect.carried * reciprocal(half)).sum(-1) / (2 * len(offsets))
    return jumps_along(f, offsets, half, weights)


@jump_terms.register
def conditional_jumps(
    dist: Sparse, f: Function[T], key: jax.Array, offsets: jax.Array, effect: Effect
) -> list[T]:
    """The probes go as far as keeps them inside the bounds."""
    if effect.carried is None:
        return []
    signs, (lower, upper) = random_signs(key, offsets), dist.problem.bounds()
    room = jnp.minimum(offsets - (lower - dist.reference), upper - dist.reference - offsets)
    each = dist.conditionals(dist.reference, dist.rows.slack if dist.rows else None)
    if dist.rows:
        spare = jax.vmap(dist.slack)(dist.reference + offsets) * dist.shares() / 2
        room = jnp.minimum(room, jnp.minimum(*jax.vmap(dist.room)(spare)))
    origin, low, high = each.interval
    reach = REACH * each.sd * jnp.minimum(1 / (1 + abs(origin)), high - low)
    half = signs * jnp.where(room > LEAST_ROOM * reach, jnp.minimum(room, reach), 0)
    return [probed_jumps(f, offsets, half, effect)]


@draw_tangents.register
def _draw_tangents(dist: Sparse, tangent: Tangent, key: jax.Array, draws: jax.Array) -> jax.Array:
    if not dist.graph:
        offsets = draws.reshape(-1, dist.num_variables) - dist.reference
        velocity = conditional_effect(dist, tangent, offsets).carried
        assert velocity is not None
        return velocity.reshape(draws.shape)
    dense, change = _written_out(dist, tangent, "The derivative of a sparse problem's draws")
    return draw_tangents(dense, change, key, draws)
