"""The mass of a region by annealed importance sampling (Neal, 2001), where guided draws collapse.

Chains start from a small normal around the anchor, which lies inside the region. Under Gibbs
sweeps that normal is let go while the true density is brought in.
"""

import jax
import jax.numpy as jnp

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.gibbs import sweep, sweep_noise
from jax_lin_ess.numerics.arrays import put
from jax_lin_ess.numerics.linalg import norm
from jax_lin_ess.numerics.random import Keys, chain_keys, normal

CHAINS = 128
SWEEPS_PER_DRAW, FEWEST_STAGES = 12, 50
"""The effort. Long schedules narrow the weights more than further chains would."""

CLEARANCE = 4.5
"""Standard deviations of the small normal to the nearest face: next to none of it is cut off."""

RELEASE = 0.3
"""Below this precision, small beside the region's own of one, the small normal fades linearly."""


def anneal(
    region: Region, key: jax.Array, wanted: jax.Array, num_draws: int, rounds: int
) -> tuple[jax.Array, jax.Array, tuple[jax.Array, jax.Array]]:
    """The log mass, its standard error, and weighted offsets from `rounds` further sweeps.

    Unless `wanted`, no sweep is run. (Under `vmap`, a `cond` would run them regardless.)
    """
    frame, dtype = region.axes, region.centre.dtype
    r, stages = region.centre.size, max(SWEEPS_PER_DRAW * num_draws // CHAINS, FEWEST_STAGES)
    keys, gradient = chain_keys(key, CHAINS, 6), region.centre @ frame.directions
    tightest = (CLEARANCE * norm(frame.faces) / region.slack).max() ** 2 + 1

    def keys_at(step: int | jax.Array) -> Keys:
        return Keys(keys, jnp.full(1, step, jnp.uint32))

    def hold(t: jax.Array) -> jax.Array:
        """The small normal's precision: geometric at first, and zero at the end."""
        return RELEASE * jnp.expm1((1 - t) * jnp.log1p(tightest / RELEASE))

    def move(step: int | jax.Array, t: jax.Array, a: jax.Array) -> jax.Array:
        precision = t * region.precision + hold(t) * jnp.eye(r, dtype=dtype)
        return sweep(region, precision, t * gradient, a, sweep_noise(keys_at(step), gradient)[0])

    def stage(
        step: int | jax.Array, state: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        a, log_weights = state
        before, t = (jnp.asarray(i, dtype) / stages for i in (step, step + 1))
        energy = gradient @ a + (a * (region.precision @ a)).sum(0) / 2
        change = (hold(before) - hold(t)) * (a * a).sum(0) / 2 - energy / stages
        return move(step + 1, t, a), log_weights + change

    a = normal(keys_at(0), r, dtype)[0].T / jnp.sqrt(tightest)
    inside = region.gauge(frame, a.T).max(-1) < 1
    state = a * inside, jnp.where(inside, 0, -jnp.inf).astype(dtype)
    a, log_weights = jax.lax.fori_loop(0, jnp.where(wanted, stages, 0), stage, state)

    def collect(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        a = move(stages + 1 + i, jnp.ones((), dtype), state[0])
        return a, put(state[1], i, a.T @ frame.basis.T)

    offsets = jnp.zeros((rounds, CHAINS, len(frame.basis)), dtype)
    if rounds:
        _, offsets = jax.lax.fori_loop(0, jnp.where(wanted, rounds, 0), collect, (a, offsets))

    constant = frame.log_det - (region.centre**2).sum() / 2 - r / 2 * jnp.log(tightest)
    value = constant + jax.nn.logsumexp(log_weights) - jnp.log(jnp.asarray(CHAINS, dtype))
    # The weights are close to log-normal, and their spread shows a tail that they may not reach.
    weights, variance = jax.nn.softmax(log_weights), log_weights.var(where=inside)
    modelled = jnp.minimum(jnp.sqrt(jnp.expm1(variance) / CHAINS), variance / 2 + 0.1)
    error = jnp.maximum(jnp.sqrt(weights.var() * CHAINS), modelled)
    return value, error, (offsets.reshape(-1, len(frame.basis)), jnp.tile(weights, rounds))
