"""Randomly shifted lattices, and the mean and the error of weights on them."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.numerics.arrays import Array, namespace, shared
from jax_lin_ess.numerics.loops import scan
from jax_lin_ess.numerics.random import Stream, chain_keys, threefry, unit_interval
from jax_lin_ess.numerics.tracing import without_tangents

SHIFTS = (16, 32)
"""Independent shifts, whose spread is the standard error: fewer where points are scarce."""

SCARCE, MOST_POINTS = 2048, 1024
"""Draws in all, and points of one lattice: the search for it takes their square."""

SLAB = 6000
"""Points worked on at a time, so that a derivative need not keep them all."""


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


def over_points(
    function: Callable[[Array], Array],
    words: Array,
    dimensions: int,
    num_draws: int,
    dtype: DTypeLike,
    strata: int = 1,
) -> Array:
    """`function` of uniforms `(dimensions, points)`, of which point `i` is in stratum
    `i % strata`. The result is `(shifts, points of each)`."""
    shifts = max(SHIFTS[num_draws >= SCARCE], -(-num_draws // (MOST_POINTS * strata)))
    size = _prime_from(-(-num_draws // (shifts * strata)))
    together = math.gcd(shifts, 2 ** (SLAB // (size * strata)).bit_length() // 2 or 1)
    keys = chain_keys(words, shifts * strata, Stream.SHIFTS).reshape(-1, together, 1, strata, 2)
    coordinate = shared(np.arange(dimensions, dtype=np.uint32).reshape(-1, 1, 1, 1))

    def slab(keys: Array) -> Array:
        shift = threefry((keys[..., 0], keys[..., 1]), coordinate, 0 * coordinate)[0]
        bits = shift + _lattice(dimensions, size)[:, None, :, None]
        return function(tent(bits.reshape(dimensions, -1), dtype))

    if len(keys) == 1 or namespace(words) is np:
        return namespace(words).stack([slab(each) for each in keys]).reshape(shifts, -1)
    return scan(lambda _, keys: (None, jax.checkpoint(slab)(keys)), None, keys)[1].reshape(
        shifts, -1
    )


def mean_of(log_weights: Array) -> Mean:
    """Of `(shifts, points)`. The error is widened as Student's t asks, so that two cover 95%."""
    xp = namespace(log_weights)
    shifts, peak = len(log_weights), xp.maximum(without_tangents(log_weights.max()), -1e30)
    weights = xp.exp(log_weights - peak)
    means = weights.mean(1) + 1e-30  # so that a region with no interior spoils no gradient
    value = xp.log(means.mean()) + peak
    weights, means = without_tangents((weights, means))
    error = means.std(ddof=1) / means.mean() / shifts**0.5 * (1 + 1.25 / (shifts - 1))
    return Mean(value, error, means.mean() ** 2 / ((weights**2).mean() + 1e-30))
