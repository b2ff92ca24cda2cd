"""The mean of weights over randomly shifted lattices, with its standard error.

The weights are made a batch at a time, and `_in_turn` takes each batch's gradient as it passes.
Reverse mode through a checkpointed scan would make every batch twice: a gradient then takes a sixth
longer to run, and a third longer to compile.
"""

import functools
import itertools
import math
import typing
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, namespace, own_arithmetic, shared
from jax_lin_ess._numerics.loops import scan
from jax_lin_ess._numerics.random import Stream, chain_keys, threefry, unit_interval
from jax_lin_ess._numerics.tracing import nonzero_tangents, without_tangents

FLOOR = 1e-30
"""Added to a mean weight, so that a region with no interior spoils no gradient."""

NEARLY_SURE = -1e-3
"""A log chance is capped here before its complement is taken, which keeps that finite."""


_Given: TypeAlias = tuple[list[jax.Array], jax.Array]
_Moving: TypeAlias = dict[int, jax.Array]


class Mean(NamedTuple):
    log_value: Array
    error: Array  # relative
    efficiency: Array  # the effective share of the weights

    def complement(self) -> "Mean":
        """One less this chance."""
        xp = namespace(self.error)
        chance = xp.exp(xp.where(self.log_value < NEARLY_SURE, self.log_value, NEARLY_SURE))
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
def _in_turn(batch: Jaxpr, shifts: int, constants: list[jax.Array], keys: jax.Array) -> Mean:
    def step(_: None, keys: jax.Array) -> tuple[None, jax.Array]:
        return None, jax.core.eval_jaxpr(batch, constants, keys)[0]

    return _mean_of(scan(step, None, keys)[1].reshape(shifts, -1))


@own_arithmetic
def _in_turn_jvp(batch: Jaxpr, shifts: int, primals: _Given, tangents: _Given) -> tuple[Mean, Mean]:
    constants, keys = primals
    changes = nonzero_tangents(enumerate(tangents[0]))
    moving = {i: constants[i] for i in changes}

    def weigh(moving: _Moving, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        given = [moving.get(i, constant) for i, constant in enumerate(constants)]
        (log_weights,) = jax.core.eval_jaxpr(batch, given, keys)
        return _relative(log_weights)[1], log_weights

    def step(
        old: tuple[jax.Array, _Moving], keys: jax.Array
    ) -> tuple[tuple[jax.Array, _Moving], jax.Array]:
        (value, log_weights), own = jax.value_and_grad(weigh, has_aux=True)(moving, keys)
        total = jnp.logaddexp(old[0], value)
        share = jax.nn.sigmoid(value - old[0])
        return (total, jax.tree.map(lambda a, b: a + share * (b - a), old[1], own)), log_weights

    nothing = jnp.full((), -2 / FLOOR, typing.cast(ShapedArray, batch.outvars[0].aval).dtype)
    first = nothing, jax.tree.map(jnp.zeros_like, moving)
    # The checkpoint matters only to a reverse derivative of this gradient.
    (_, gradient), log_weights = scan(jax.checkpoint(step), first, keys)
    found, zero = _mean_of(log_weights.reshape(shifts, -1)), jnp.zeros_like(nothing)
    return found, Mean(sum(((gradient[i] * changes[i]).sum() for i in changes), zero), zero, zero)


_in_turn.defjvp(_in_turn_jvp, symbolic_zeros=True)


def mean_over_batches(batch: Callable[[Array], Array], keys: Array, shifts: int) -> Mean:
    """Of the log weights `batch(each)` for each of `keys`, which lie shift by shift."""
    xp = namespace(keys)
    if len(keys) == 1 or xp is np:
        return _mean_of(xp.stack([batch(each) for each in keys]).reshape(shifts, -1))
    traced = jax.make_jaxpr(batch)(keys[0])
    return _in_turn(traced.jaxpr, shifts, traced.consts, keys)


SHIFTS = (16, 32)
"""Independent shifts, whose spread is the standard error: fewer where points are scarce."""

SCARCE, MOST_POINTS = 2048, 1024
"""Draws in all, and points of one lattice: the search for it takes their square."""

BATCH = 6000
"""Points worked on at a time, so that a derivative need not keep them all."""


def _prime_from(least: int) -> int:
    odd = itertools.count(least | 1, 2)
    return next(p for p in odd if all(p % q for q in range(3, math.isqrt(p) + 1)))


@functools.lru_cache(32)
def _lattice(dimensions: int, size: int) -> np.ndarray:
    """A rank-one lattice as fractions of 2^32, built component by component (Sloan and Reztsov,
    2002). When its generators are used up they come again, with the points in another order."""
    index, rng = np.arange(size), np.random.default_rng(0)
    candidates = np.arange(1, max(size // 2, 1) + 1)[:, None] * index % size / size
    penalties = 2 * np.pi**2 * (candidates**2 - candidates + 1 / 6)
    product, unused, chosen = np.ones(size), np.ones(len(candidates), bool), []
    for _ in range(min(dimensions, len(candidates))):
        best = np.where(unused, (penalties @ product).round(9), np.inf).argmin()
        product, unused[best] = product * (1 + penalties[best] / (4 + dimensions)), False
        chosen.append(candidates[best])
    orders = [index, *(rng.permutation(size) for _ in range(dimensions // len(chosen)))]
    rows = np.concatenate([np.array(chosen)[:, order] for order in orders])
    return (rows[:dimensions] * 2**32).astype(np.uint32)


def tent(bits: Array, dtype: DTypeLike) -> Array:
    """Fractions of 2^32 folded onto (0, 1), which makes any integrand periodic."""
    folded = namespace(bits).where(bits >> 31 == 0, bits << 1, ~(bits << 1))
    return unit_interval(folded, folded << 26, dtype)


def mean_weight(
    function: Callable[[Array], Array],
    key_data: Array,
    dimensions: int,
    num_draws: int,
    dtype: DTypeLike,
    strata: int = 1,
) -> Mean:
    """`function` gives log weights from uniforms `(dimensions, points)`, of which point `i` is in
    stratum `i % strata`."""
    shifts = max(SHIFTS[num_draws >= SCARCE], -(-num_draws // (MOST_POINTS * strata)))
    size = _prime_from(-(-num_draws // (shifts * strata)))
    together = math.gcd(shifts, 2 ** (BATCH // (size * strata)).bit_length() // 2 or 1)
    keys = chain_keys(key_data, shifts * strata, Stream.SHIFTS).reshape(-1, together, 1, strata, 2)
    coordinate = shared(np.arange(dimensions, dtype=np.uint32).reshape(-1, 1, 1, 1))

    def batch(keys: Array) -> Array:
        shift = threefry((keys[..., 0], keys[..., 1]), coordinate, 0 * coordinate)[0]
        bits = shift + _lattice(dimensions, size)[:, None, :, None]
        return function(tent(bits.reshape(dimensions, -1), dtype))

    return mean_over_batches(batch, keys, shifts)
