"""The mean and the error of weights that are made a slab at a time, and the mean's gradient.

Reverse mode through the loop would keep every slab's draws, or make them twice. Here each slab's
gradient is taken as it passes.
"""

import functools
import typing
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr

from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic
from jax_lin_ess.numerics.loops import scan
from jax_lin_ess.numerics.tracing import nonzero_tangents, without_tangents

FLOOR = 1e-30
"""Added to a mean weight, so that a region with no interior spoils no gradient."""

_Given: TypeAlias = tuple[list[jax.Array], jax.Array]
_Moving: TypeAlias = dict[int, jax.Array]


class Mean(NamedTuple):
    log_value: Array
    error: Array  # relative
    efficiency: Array  # the effective share of the weights

    def complement(self) -> "Mean":
        """One less this chance."""
        xp = namespace(self.error)
        chance = xp.exp(xp.where(self.log_value < -1e-3, self.log_value, -1e-3))
        error = without_tangents(self.error * chance / (1 - chance))
        return Mean(xp.log1p(-chance), error, xp.ones_like(error))


def _relative(log_weights: Array) -> tuple[Array, Array]:
    """The weights over the greatest, and the log of their mean."""
    xp = namespace(log_weights)
    peak = xp.maximum(without_tangents(log_weights.max()), -1 / FLOOR)
    weights = xp.exp(log_weights - peak)
    return weights, xp.log(weights.mean() + FLOOR) + peak


def _mean_of(log_weights: Array) -> Mean:
    """Of `(shifts, points)`. The error is widened as Student's t asks, so that two cover 95%."""
    weights, value = _relative(log_weights)
    weights, shifts = without_tangents(weights), len(weights)
    means = weights.mean(1) + FLOOR
    error = means.std(ddof=1) / means.mean() / shifts**0.5 * (1 + 1.25 / (shifts - 1))
    return Mean(value, error, means.mean() ** 2 / ((weights**2).mean() + FLOOR))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_turn(slab: Jaxpr, shifts: int, constants: list[jax.Array], keys: jax.Array) -> Mean:
    def step(_: None, keys: jax.Array) -> tuple[None, jax.Array]:
        return None, jax.core.eval_jaxpr(slab, constants, keys)[0]

    return _mean_of(scan(step, None, keys)[1].reshape(shifts, -1))


@own_arithmetic
def _in_turn_jvp(slab: Jaxpr, shifts: int, primals: _Given, tangents: _Given) -> tuple[Mean, Mean]:
    constants, keys = primals
    changes = nonzero_tangents(enumerate(tangents[0]))
    moving = {i: constants[i] for i in changes}

    def weigh(moving: _Moving, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        given = [moving.get(i, constant) for i, constant in enumerate(constants)]
        (log_weights,) = jax.core.eval_jaxpr(slab, given, keys)
        return _relative(log_weights)[1], log_weights

    def step(
        old: tuple[jax.Array, _Moving], keys: jax.Array
    ) -> tuple[tuple[jax.Array, _Moving], jax.Array]:
        (value, log_weights), own = jax.value_and_grad(weigh, has_aux=True)(moving, keys)
        total = jnp.logaddexp(old[0], value)
        share = jax.nn.sigmoid(value - old[0])
        return (total, jax.tree.map(lambda a, b: a + share * (b - a), old[1], own)), log_weights

    nothing = jnp.full((), -2 / FLOOR, typing.cast(ShapedArray, slab.outvars[0].aval).dtype)
    first = nothing, jax.tree.map(jnp.zeros_like, moving)
    # The checkpoint matters only to a reverse derivative of this gradient.
    (_, gradient), log_weights = scan(jax.checkpoint(step), first, keys)
    found, zero = _mean_of(log_weights.reshape(shifts, -1)), jnp.zeros_like(nothing)
    return found, Mean(sum(((gradient[i] * changes[i]).sum() for i in changes), zero), zero, zero)


_in_turn.defjvp(_in_turn_jvp, symbolic_zeros=True)


def mean_over_slabs(slab: Callable[[Array], Array], keys: Array, shifts: int) -> Mean:
    """Of the log weights `slab(each)` for each of `keys`, which lie shift by shift."""
    xp = namespace(keys)
    if len(keys) == 1 or xp is np:
        return _mean_of(xp.stack([slab(each) for each in keys]).reshape(shifts, -1))
    traced = jax.make_jaxpr(slab)(keys[0])
    return _in_turn(traced.jaxpr, shifts, traced.consts, keys)
