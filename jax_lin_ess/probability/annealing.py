"""The mass of a region by annealed importance sampling (Neal, 2001), where guided draws collapse.

Chains start from a small normal around the reference point, which lies inside the region. Under
Gibbs sweeps that normal is let go while the true density is brought in.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import put
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.loops import fori_loop
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, normal, raw_key
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.estimate import Integral, Weighted
from jax_lin_ess.mcmc.gibbs import sweep_noise, sweeper

CHAINS = 128
SWEEPS_PER_DRAW, FEWEST_STAGES = 12, 50
"""The effort. Long schedules narrow the weights more than further chains would."""

NEAREST_BOUNDARY = 4.5
"""Standard deviations of the small normal to the nearest constraint: next to none of it is cut
off."""

RELEASE = 0.3
"""Below this precision, small beside the region's own of one, the small normal fades linearly."""


class _Annealed(NamedTuple):
    a: jax.Array  # (r, chains)
    log_weights: jax.Array
    kept: jax.Array  # (rounds, chains, r), once the target is reached


def anneal(
    region: Region, key: jax.Array, wanted: jax.Array, num_draws: int, rounds: int
) -> Integral:
    """The log integral, its standard error, and weighted offsets from `rounds` further sweeps.

    Unless `wanted`, no sweep is run. (Under `vmap`, a `cond` would run them regardless.)
    """
    affine, dtype = region.axes, region.centre.dtype
    r, stages = region.centre.size, max(SWEEPS_PER_DRAW * num_draws // CHAINS, FEWEST_STAGES)
    keys = chain_keys(raw_key(key), CHAINS, Stream.ANNEALING)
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
        kept = put(state.kept, jnp.maximum(step - stages, 0), a.T) if rounds else state.kept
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
    points = Weighted(kept.reshape(-1, r) @ affine.basis.T, jnp.tile(weights, rounds))
    return Integral(value, error, points if rounds else None)
