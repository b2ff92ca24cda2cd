"""The integral over a region by annealed importance sampling (Neal, 2001).

It takes over where the weights of the sweep collapse, as they do if hundreds of constraints are
active. Chains start from a small normal around the origin, which lies inside the region. At the
stage `t`, from 0 to 1, Gibbs sweeps leave invariant the density that is proportional to

    exp(-t energy(a) - hold(t) |a|^2 / 2)   on the region,

where `hold` falls from the small normal's precision to zero. A chain's log weight adds up the
changes of that exponent from each stage to the next.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, identity
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.loops import repeat
from jax_lin_ess.formulas.propagation import Integrand
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.mcmc import gibbs
from jax_lin_ess.mcmc.random import Keys, chain_keys, normal, uniform
from jax_lin_ess.probability import sliding
from jax_lin_ess.probability.lattice import Integral

CHAINS = 128
SWEEPS_A_DRAW = 12
FEWEST_STAGES = 50
"""The effort. A long schedule narrows the weights more than further chains would."""

NEAREST_LIMIT = 4.5
"""In standard deviations of the small normal, so that next to none of it is cut off."""

LAST_HOLD = 0.3
"""The hold falls geometrically down to this, and then linearly. The region's precision is one."""

MOST_POINTS = 2**15
"""So many draws after the last stage give the derivative."""


class _Chains(NamedTuple):
    a: jax.Array  # (r, chains)
    log_weights: jax.Array
    kept: jax.Array  # (sweeps, r, chains), after the last stage


def _anneal(integrand: Integrand, like: Frame, key: Array, num_draws: int) -> tuple[_Chains, Array]:
    """Also return the log integral of the small normal."""
    precision, gradient, G, low, high = map(jnp.asarray, integrand)
    r, dtype, keys = len(gradient), gradient.dtype, chain_keys(jnp.asarray(key), CHAINS)
    num_stages = max(SWEEPS_A_DRAW * num_draws // CHAINS, FEWEST_STAGES)
    num_kept = -(-min(num_draws, MOST_POINTS) // CHAINS)
    first_hold = 1 + (NEAREST_LIMIT / jnp.minimum(-low, high).min()) ** 2

    def hold(t: jax.Array) -> jax.Array:
        return LAST_HOLD * jnp.expm1((1 - t) * jnp.log1p(first_hold / LAST_HOLD))

    def keys_at(step: int) -> Keys:
        return Keys(keys, jnp.full(1, step).astype(np.uint32))

    def run_stage(step: int, old: _Chains) -> _Chains:
        before, t = (jnp.minimum(jnp.asarray(i, dtype) / num_stages, 1) for i in (step, step + 1))
        energy = gradient @ old.a + (old.a * (precision @ old.a)).sum(0) / 2
        change = (hold(before) - hold(t)) * (old.a**2).sum(0) / 2 - (t - before) * energy
        frame = dataclasses.replace(like, gradient=t * gradient, G=G, low=low, high=high)
        axes = gibbs.axes_of(frame, t * precision + hold(t) * identity(precision))
        a = gibbs.sweep(
            frame, axes, None, old.a, uniform(keys_at(step + 1), 2 * r, dtype, chains_last=True)[0]
        )
        return _Chains(
            a, old.log_weights + change, old.kept.at[jnp.maximum(step - num_stages, 0)].set(a)
        )

    a = normal(keys_at(0), r, dtype, chains_last=True)[0] / jnp.sqrt(first_hold)
    is_inside = ((low[:, None] < G @ a) & (G @ a < high[:, None])).all(0)
    log_weights = jnp.where(is_inside, 0, -np.inf).astype(dtype)
    first = _Chains(jnp.where(is_inside, a, 0), log_weights, jnp.zeros((num_kept, *a.shape), dtype))
    return repeat(num_stages + num_kept, run_stage, first), -r / 2 * jnp.log(first_hold)


def _gradient(integrand: Integrand, a: jax.Array, weights: jax.Array) -> Integrand:
    """Of the log integral, as a weighted mean over the columns of `a`."""
    precision, gradient, G, low, high = integrand
    values, outward_slope = G @ a, (a * (gradient[:, None] + precision @ a)).sum(0)
    rates = weights * sliding.rates(
        values, low[:, None], high[:, None], outward_slope, jnp.asarray(len(a), a.dtype)
    )
    # A limit that moves gives a draw an excess in proportion to its share of the way there.
    by_low, by_high = (-(rates * part).sum(1) for part in (values.clip(max=0), values.clip(0)))
    return Integrand(
        -(weights * a) @ a.T / 2, -a @ weights, rates @ a.T, by_low / low, by_high / high
    )


@jax.custom_jvp
def _with_gradient(value: jax.Array, gradient: Integrand, integrand: Integrand) -> jax.Array:
    return value


@_with_gradient.defjvp
def _with_gradient_jvp(
    primals: tuple[jax.Array, Integrand, Integrand],
    tangents: tuple[jax.Array, Integrand, Integrand],
) -> tuple[jax.Array, jax.Array]:
    """There is no second derivative. `unknown` is zero, and has a derivative of NaN."""
    value, gradient, integrand = primals
    unknown = jnp.sqrt(sum(((leaf - constant(leaf)) ** 2).sum() for leaf in integrand))
    change = sum(
        (slope * tangent).sum() for slope, tangent in zip(gradient, tangents[2], strict=True)
    )
    return value + unknown, (1 + unknown) * change


def anneal(integrand: Integrand, like: Frame, key: Array, num_draws: int) -> Integral:
    """As `integral.integrate`, in the whitened frame `like`. The gradient is an estimate of its
    own."""
    fixed = constant(integrand)
    (_, log_weights, kept), log_start = _anneal(fixed, like, key, num_draws)
    value = log_start + jax.nn.logsumexp(log_weights) - math.log(CHAINS)

    # The weights are close to log-normal, which gives a relative variance of `expm1(variance)`
    # and shows a tail that they may not reach. The value is too low by at most half that variance.
    weights, variance = jax.nn.softmax(log_weights), log_weights.var(where=log_weights > -np.inf)
    modelled = jnp.minimum(jnp.sqrt(jnp.expm1(variance) / CHAINS), variance / 2 + 0.1)
    error = jnp.maximum(jnp.sqrt(weights.var() * CHAINS), modelled)

    points = kept.swapaxes(0, 1).reshape(len(like.gradient), -1)
    gradient = _gradient(fixed, points, jnp.tile(weights, len(kept)) / len(kept))
    return Integral(_with_gradient(value, gradient, integrand), error, jnp.ones_like(error))
