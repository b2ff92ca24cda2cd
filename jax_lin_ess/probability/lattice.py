"""The mean of weights over randomly shifted lattices, with its standard error."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, namespace, reciprocal, shared, where
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.random import Stream, chain_keys, jit_threefry
from jax_lin_ess._numerics.tasks import Tasks, run_tasks
from jax_lin_ess._numerics.tracing import without_tangents

A = TypeVar("A")

SHIFTS = (16, 32)
"""Independent shifts, whose spread is the standard error: fewer where points are scarce."""

SCARCE, MOST_POINTS = 2048, 1024
"""Draws in all, and points of one lattice: the search for it takes their square."""

BITS = {"float32": 22, "float64": 31}
"""Of a coordinate."""

BATCH, BATCH_NUMBERS = 6000, 2**18
"""Points worked on at a time, so that a derivative need not keep them all; and their
coordinates."""


class Mean(NamedTuple):
    log_value: Array
    error: Array  # relative
    efficiency: Array  # the effective share of the weights; zero if none is positive


def _prime_from(least: int) -> int:
    odd = itertools.count(least | 1, 2)
    return next(p for p in odd if all(p % q for q in range(3, math.isqrt(p) + 1)))


@functools.lru_cache(32)
def _lattice(dimensions: int, size: int) -> np.ndarray:
    """A rank-one lattice built component by component (Sloan and Reztsov,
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
    return rows[:dimensions]


def integral_key(key_data: Array) -> Array:
    with np.errstate(over="ignore"):
        return chain_keys(key_data, 1, Stream.SHIFTS)[0]


def member_keys(key: Array, count: int) -> Array:
    """One for each member of a batch. `key` has been hashed, so its neighbours are unrelated."""
    return key + np.outer(np.arange(count), [1, 0]).astype(np.uint32)


def task_key(key: Array, task: Array) -> Array:
    """Of one of a member's integrals."""
    return where(np.array([False, True]), key + task.astype(np.uint32), key)


def log_mean_exp(logs: Array) -> tuple[Array, Array]:
    """Also `exp(logs)` over their mean. If all are `-inf` the log is `-HUGE`."""
    xp = namespace(logs)
    peak = xp.maximum(without_tangents(logs).max(), -HUGE)
    weights = xp.exp(logs - peak)
    mean = weights.mean() + 1 / HUGE
    return xp.log(mean) + peak, weights / mean


def _batch(
    weigh: Callable[[A, Array], tuple[Array, Array]],
    shape: tuple[int, ...],
    given: tuple[A, Array],
    index: Array,
) -> Array:
    """The log mean weight. Relative to that, each shift's mean and the mean square."""
    (arguments, key), (dimensions, together, size, strata) = given, shape
    xp, place = namespace(key), np.arange(dimensions * together * strata, dtype=np.uint32)
    shift = jit_threefry((key[0], key[1]), index.astype(np.uint32), shared(place))[0]
    dtype = jax.tree.leaves(arguments)[0].dtype
    # On this grid the sum is exact, and its fold, which makes any integrand periodic, is not 0 or
    # 1.
    bits = BITS[dtype.name]
    shift = stage(((shift >> (32 - bits)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-bits)
    lattice = (np.floor(_lattice(dimensions, size) * 2**bits) * 2.0**-bits).astype(dtype)
    points = shift.reshape(dimensions, 1, -1) + lattice[..., None]
    points = stage(abs(2 * where(points > 1, points - 1, points) - 1))
    value, weights = weigh(arguments, points.reshape(dimensions, -1))
    weights = without_tangents(weights)
    return xp.concatenate(
        [
            value[None],
            weights.reshape(size, together, strata).mean((0, 2)),
            (weights**2).mean(keepdims=True),
        ]
    )


def mean_weight(
    weigh: Callable[[A, Array], tuple[Array, Array]],
    arguments: A,
    key: Array,
    dimensions: int,
    num_draws: int,
    strata: int = 1,
    width: int = 1,
) -> Mean:
    """`weigh(arguments, uniforms)` gives `log_mean_exp` of the log weights for uniforms
    `(dimensions, points)`, of which point `i` is in stratum `i % strata`. It works on `width`
    numbers for each."""
    shifts = max(SHIFTS[num_draws >= SCARCE], -(-num_draws // (MOST_POINTS * strata)))
    size = _prime_from(-(-num_draws // (shifts * strata)))
    together = math.gcd(
        shifts, 2 ** (min(BATCH, BATCH_NUMBERS // width) // (size * strata)).bit_length() // 2 or 1
    )
    batch = functools.partial(_batch, weigh, (dimensions, together, size, strata))
    if together == shifts:
        found = batch((arguments, key), shared(np.zeros((), np.int32)))
        value, means, square = found[0], found[1:-1], found[-1]
    else:
        given = jax.tree.map(lambda leaf: leaf[None], (arguments, key))
        found = run_tasks(
            Tasks(batch, together + 2, shifts // together, together * size * strata), given
        )[0]
        (value, shares), moments = log_mean_exp(found[:, 0]), found[:, 1:]
        means, square = (
            (moments[:, :-1] * shares[:, None]).ravel(),
            moments[:, -1] @ shares**2 / len(shares),
        )
    means, square = without_tangents((means, square))
    # Widened as Student's t asks, so that two standard errors cover 95%.
    error = (((means - 1) ** 2).sum() / shifts / (shifts - 1)) ** 0.5 * (1 + 1.25 / (shifts - 1))
    return Mean(value, error, reciprocal(square))
