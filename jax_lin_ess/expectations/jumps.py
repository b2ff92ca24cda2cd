"""What `grad f . velocity` misses where `f` jumps, as an indicator does.

Over a short segment through a draw, the change of `f` less the integral of its derivative is the
jump on that segment, and is next to nothing for a smooth `f`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import HUGE, MANY_ROUNDINGS, epsilon, reciprocal
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, raw_key, uniform
from jax_lin_ess.prepare.perturbation import Effect, gauges
from jax_lin_ess.prepare.prepared import Dense, Prepared

T = TypeVar("T")

REACH = 0.15
"""Half a segment, in standard deviations or as a share of the way to the boundary. It smooths the
density over the jump, which biases that term by under one percent."""


def random_signs(key: jax.Array, offsets: jax.Array) -> jax.Array:
    keys = Keys(chain_keys(raw_key(key), len(offsets), Stream.PROBES), jnp.zeros(1, jnp.uint32))
    return jnp.sign(uniform(keys, offsets.shape[1], offsets.dtype)[0] - 0.5)


def jumps_along(
    f: Callable[[jax.Array], T], offsets: jax.Array, half: jax.Array, weights: jax.Array
) -> T:
    """The weighted sum of the jumps of `f` between `offsets - half` and `offsets + half`."""
    (low, d_low), (_, d_middle), (high, d_high) = (
        jax.jvp(jax.vmap(f), (offsets + side * half,), (half,)) for side in (-1, 0, 1)
    )

    def total(
        low: jax.Array, high: jax.Array, d_low: jax.Array, d_middle: jax.Array, d_high: jax.Array
    ) -> jax.Array:
        jump = high - low - (d_low + 4 * d_middle + d_high) / 3  # Simpson's rule
        real = jnp.isfinite(jump) & (
            abs(jump) > MANY_ROUNDINGS * epsilon(jump) * (abs(high) + abs(low))
        )
        return jnp.tensordot(weights, jnp.where(real, jump, 0), 1)

    return jax.tree.map(total, low, high, d_low, d_middle, d_high)


@functools.singledispatch
def jump_terms(
    dist: Prepared, f: Callable[[jax.Array], T], key: jax.Array, offsets: jax.Array, effect: Effect
) -> list[T]:
    """Terms to add to the derivative of the mean of `f(offset)`."""
    assert isinstance(dist, Dense)
    region, count, terms = dist.region, len(offsets), []
    if effect.slide is not None:
        gauge = jnp.maximum(gauges(dist, offsets).max(-1), 1 / HUGE)
        distance = norm(offsets @ region.fitted.inverse.T)
        step = REACH * jnp.clip(1 / gauge - 1, 0, 1 / jnp.maximum(distance, 1))
        weights = effect.slide * reciprocal(2 * count * step)
        terms.append(jumps_along(f, offsets, step[:, None] * offsets, weights))
    if effect.carried is not None:
        # The support may move in any direction, so each draw probes a random one.
        signs = random_signs(key, offsets)
        deviation = norm(region.fitted.basis)
        prior = reciprocal(norm(dist.support.whitener.T))
        shrink = (deviation * reciprocal(prior)).max()
        scale = jnp.where(deviation > 0, deviation, prior * jnp.where(shrink > 0, shrink, 1))
        step = jnp.full(count, REACH, offsets.dtype)
        if region.num_constraints:
            rows = dist.problem.constraints()[0][dist.support.rows] * dist.support.scale[:, None]
            slack = jnp.maximum(region.slack * (1 - gauges(dist, offsets)), 0)
            step = REACH / jnp.maximum(
                (abs(signs * scale @ rows.T) / (slack + 1 / HUGE)).max(-1), 1
            )
        weights = (effect.carried * (signs * reciprocal(scale))).sum(-1) * reciprocal(
            2 * count * step
        )
        terms.append(jumps_along(f, offsets, step[:, None] * signs * scale, weights))
    return terms
