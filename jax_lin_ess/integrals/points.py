"""Randomly shifted lattices."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.integrals.weights import Mean, mean_over_slabs
from jax_lin_ess.numerics.arrays import Array, namespace, shared
from jax_lin_ess.numerics.random import Stream, chain_keys, threefry, unit_interval

SHIFTS = (16, 32)
"""Independent shifts, whose spread is the standard error: fewer where points are scarce."""

SCARCE, MOST_POINTS = 2048, 1024
"""Draws in all, and points of one lattice: the search for it takes their square."""

SLAB = 6000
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
    words: Array,
    dimensions: int,
    num_draws: int,
    dtype: DTypeLike,
    strata: int = 1,
) -> Mean:
    """`function` gives log weights from uniforms `(dimensions, points)`, of which point `i` is in
    stratum `i % strata`."""
    shifts = max(SHIFTS[num_draws >= SCARCE], -(-num_draws // (MOST_POINTS * strata)))
    size = _prime_from(-(-num_draws // (shifts * strata)))
    together = math.gcd(shifts, 2 ** (SLAB // (size * strata)).bit_length() // 2 or 1)
    keys = chain_keys(words, shifts * strata, Stream.SHIFTS).reshape(-1, together, 1, strata, 2)
    coordinate = shared(np.arange(dimensions, dtype=np.uint32).reshape(-1, 1, 1, 1))

    def slab(keys: Array) -> Array:
        shift = threefry((keys[..., 0], keys[..., 1]), coordinate, 0 * coordinate)[0]
        bits = shift + _lattice(dimensions, size)[:, None, :, None]
        return function(tent(bits.reshape(dimensions, -1), dtype))

    return mean_over_slabs(slab, keys, shifts)
