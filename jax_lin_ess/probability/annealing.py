"""The mass of a region by annealed importance sampling (Neal, 2001), where guided draws collapse.

Chains start from a small normal around the reference point, which lies inside the region. Under
Gibbs sweeps that normal is let go while the true density is brought in.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, put
from jax_lin_ess._numerics.autodiff import tangent_of, with_value
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.loops import fori_loop
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, normal
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.gibbs import sweep_noise, sweeper
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.probability.frame import Frame, Moving, standardised, stored_frame
from jax_lin_ess.probability.lattice import Mean
from jax_lin_ess.probability.polytope import (
    Polytope,
    appended,
    energy_of,
    first_order_change,
    sampled_gradient,
)
from jax_lin_ess.probability.sequential import Method

CHAINS = 128
SWEEPS_PER_DRAW, FEWEST_STAGES = 12, 50
"""The effort. Long schedules narrow the weights more than further chains would."""

NEAREST_BOUNDARY = 4.5
"""Standard deviations of the small normal to the nearest constraint: next to none of it is cut
off."""

MOST_KEPT = 2**15
"""Points from which the derivative is estimated."""

RELEASE = 0.3
"""Below this precision, small beside the region's own of one, the small normal fades linearly."""


class _Annealed(NamedTuple):
    a: jax.Array  # (r, chains)
    log_weights: jax.Array
    kept: jax.Array  # (rounds, chains, r), once the target is reached


def _anneal(
    region: Region, key: Array, wanted: Array, num_draws: int
) -> tuple[Array, Array, Array, Array]:
    """The log integral and its standard error; points in `region.axes`, and their weights.

    Unless `wanted`, no sweep is run.
    """
    rounds = -(-min(num_draws, MOST_KEPT) // CHAINS)
    affine, dtype = region.axes, region.centre.dtype
    r, stages = region.centre.size, max(SWEEPS_PER_DRAW * num_draws // CHAINS, FEWEST_STAGES)
    keys = chain_keys(key, CHAINS, Stream.ANNEALING)
    gradient = region.centre @ affine.directions
    tightest = (NEAREST_BOUNDARY * norm(affine.G) / region.slack).max() ** 2 + 1

    def keys_at(step: int | jax.Array) -> Keys:
        return Keys(keys, jnp.full(1, step).astype(np.uint32))

    def hold(t: jax.Array) -> jax.Array:
        """The small normal's precision: geometric at first, and zero at the end."""
        return RELEASE * jnp.expm1((1 - t) * jnp.log1p(tightest / RELEASE))

    def one_stage(step: jax.Array, state: _Annealed) -> _Annealed:
        a = state.a
        before, t = (jnp.minimum(i.astype(dtype) / stages, 1) for i in (step, step + 1))
        energy = gradient @ a + (a * (region.precision @ a)).sum(0) / 2
        change = (hold(before) - hold(t)) * (a * a).sum(0) / 2 - energy * (t - before)
        precision = t * region.precision + hold(t) * jnp.eye(r, dtype=dtype)
        a = sweeper(region, precision, t * gradient)(a, sweep_noise(keys_at(step + 1), region)[0])
        kept = put(state.kept, jnp.maximum(step - stages, 0), a.T)
        return _Annealed(a, state.log_weights + change, kept)

    a = normal(keys_at(0), r, dtype)[0].T / jnp.sqrt(tightest)
    inside = region.gauge(affine, a.T).max(-1) < 1
    first = _Annealed(
        jnp.where(inside[None], a, 0),
        jnp.where(inside, 0, -jnp.inf).astype(dtype),
        jnp.zeros((rounds, CHAINS, r), dtype),
    )
    _, log_weights, kept = fori_loop(0, jnp.where(wanted, stages + rounds, 0), one_stage, first)

    constant = affine.log_det - r / 2 * jnp.log(tightest)
    value = constant + jax.nn.logsumexp(log_weights) - math.log(CHAINS)
    # The weights are close to log-normal, and their spread shows a tail that they may not reach.
    weights, variance = jax.nn.softmax(log_weights), log_weights.var(where=inside)
    modelled = jnp.minimum(jnp.sqrt(jnp.expm1(variance) / CHAINS), variance / 2 + 0.1)
    error = jnp.maximum(jnp.sqrt(weights.var() * CHAINS), modelled)
    return value, error, kept.reshape(-1, r), jnp.tile(weights, rounds) / rounds


@functools.partial(jit, static_argnums=(0, 1))
def annealed(
    method: Method, moving: Moving, dist: Dense, frame: Frame, key: Array, wanted: Array
) -> Mean:
    """As `normaliser.estimate` in `frame`, of a `dist` that is fitted. Its first derivative is a
    weighted mean of the score, and it has no second."""
    region, own = without_tangents(dist.region), stored_frame(dist)
    value, error, points, weights = _anneal(region, key, wanted, method.num_draws)
    form, (rows, offsets) = standardised(dist.problem, own, moving), dist.problem.constraints()
    used, scale = own.support.scale > 0, own.support.scale
    rows, offsets = (
        scale[:, None] * rows[own.support.rows],
        jnp.where(used, offsets[own.support.rows], 0),
    )
    slack = with_value(rows @ form.point + scale * offsets, region.slack)
    axes, zero = region.axes.directions, 0 * region.slack
    polytope = Polytope(
        energy=energy_of(axes.T @ form.precision @ axes, form.gradient @ axes),
        rows=appended(with_value(rows @ form.basis @ axes, region.axes.G), zero),
        bounds=jnp.stack([jnp.where(used, slack, FAR), zero + FAR], 1),
    )
    gradient = sampled_gradient(
        without_tangents(polytope), appended(points, jnp.ones_like(weights)).T, weights
    )
    value += tangent_of(first_order_change(gradient, polytope))
    if method.relative:  # the two reference points differ in their densities
        value += (frame.centre - own.centre) @ (frame.centre + own.centre) / 2
    return Mean(value if method.relative else value - form.log_whole, error, jnp.ones_like(error))
