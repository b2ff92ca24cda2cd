"""How a structured distribution moves when its mean, its variances, its bounds or `b` do.

Each variable keeps its quantile in its conditional, which gives a velocity. What is left of the
change is that of the conditionals' normalisers, which is the score. For independent variables that
is a constant, and the velocity is the exact reparameterisation.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import reciprocal
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, key_words, uniform
from jax_lin_ess.expectations.jumps import REACH, jumps_along
from jax_lin_ess.prepare.perturbation import Effect
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.sparse.sites import Sites

T = TypeVar("T")

LEAST_ROOM = 1 / 16
"""Of a probe's reach. A variable nearer its bound is not probed: the noise would be unbounded."""

NUMBERS = 2**18
"""Of the draws that are worked on together."""


def conditional_effect(sites: Sites, change: Problem, offsets: jax.Array) -> Effect:
    """A sparse precision is held fixed."""

    def one(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, (lower, upper) = sites.anchor + offset, sites.problem.bounds()
        slack = sites.slack(x) if sites.rows else None
        fixed = sites.conditionals(x, slack)
        u = fixed.cdf(sites.anchor - fixed.mode + offset)

        def moved(problem: Problem) -> tuple[jax.Array, jax.Array]:
            if not sites.graph:
                each = sites._replace(problem=problem).conditionals(x)
                return 0 * x[0], each.mode + each.offset_at(u)
            if problem.form == "precision":
                problem = problem.replacing({"spread": sites.problem.spread})
            # An observed variable goes with its bounds, and pulls on the others as it does.
            here, y = sites._replace(problem=problem), jnp.where(lower < upper, x, problem.lower)
            shifted = None
            if slack is not None:  # the variables of a row share the work of following it
                level = here.slack(y)
                shift = jnp.where(jnp.isfinite(level), level - jax.lax.stop_gradient(level), 0)
                shifted = slack + sites.shares() * shift
            each = here.conditionals(y, shifted)
            centre = (each.mode - sites.anchor) / each.sd - each.depth
            centre = jnp.where(fixed.pinned | (problem.form == "variances"), 0, centre)
            return each.log_mass() + centre @ centre / 2, each.mode + each.offset_at(u)

        return jax.jvp(moved, (sites.problem,), (change,))[1]

    together = max(NUMBERS // offsets.shape[1], 1)
    score, velocity = jax.lax.map(jax.checkpoint(one), offsets, batch_size=together)
    return Effect(score, velocity, None)


def conditional_jumps(
    f: Callable[[jax.Array], T], sites: Sites, key: jax.Array, offsets: jax.Array, effect: Effect
) -> list[T]:
    """Each draw probes a random direction, as far as keeps it inside the bounds."""
    assert effect.carried is not None
    count, (lower, upper) = len(offsets), sites.problem.bounds()
    keys = Keys(chain_keys(key_words(key), count, Stream.PROBES), jnp.zeros(1, jnp.uint32))
    signs = jnp.sign(uniform(keys, offsets.shape[1], offsets.dtype)[0] - 0.5)
    room = jnp.minimum(offsets - (lower - sites.anchor), upper - sites.anchor - offsets)
    each = sites.conditionals(sites.anchor, sites.rows.slack if sites.rows else None)
    if sites.rows:
        spare = jax.vmap(sites.slack)(sites.anchor + offsets) * sites.shares() / 2
        room = jnp.minimum(room, jnp.minimum(*jax.vmap(sites.room)(spare)))
    reach = REACH * each.sd * jnp.minimum(1 / (1 + abs(each.depth)), each.below + each.above)
    half = signs * jnp.where(room > LEAST_ROOM * reach, jnp.minimum(room, reach), 0)
    weights = (effect.carried * reciprocal(half)).sum(-1) / (2 * count)
    return [jumps_along(f, offsets, half, weights)]
