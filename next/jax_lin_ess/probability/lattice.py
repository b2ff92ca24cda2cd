"""The mean of importance weights over a randomly shifted lattice, with its standard error.

A rank-one lattice has the points `k z / size` modulo one, for `k < size` and an integer vector `z`.
Each *shift* adds one uniform vector to all of them, which makes their mean unbiased (Cranley and
Patterson, 1976). The fold `|2 x - 1|` then makes any integrand periodic (Hickernell, 2002). The
shifts are independent, so their spread gives the standard error.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace, reciprocal
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.mcmc.random import uniform_at
from jax_lin_ess.probability.control import map_items, with_gradient_at_once

Given = TypeVar("Given")

FEW_DRAWS = 2048
"""With fewer there are 16 shifts, so that the lattice is not too small. Otherwise there are 32."""

LARGEST_LATTICE = 1024
"""Roughly. The search for `z` takes the square of the size, so more draws go into more shifts."""

DRAWS_AT_ONCE = 4096
"""Their arrays stay in a CPU's cache."""


LEAST_LOG = -1e30
"""It stands for the logarithm of zero, where an infinity would give NaN."""


class Integral(NamedTuple):
    """Only `log_value` has a derivative. An efficiency of zero means that nothing had weight."""

    log_value: Array
    error: Array  # the standard error of `log_value`
    efficiency: Array  # `mean(w)^2 / mean(w^2)` for a sweep's weights; one for other methods


class Rule(NamedTuple):
    num_shifts: int
    size: int  # of the lattice: a prime, or one

    @staticmethod
    def of(num_draws: int, least_size: int = 1) -> "Rule":
        num_shifts = max(
            16 if num_draws < FEW_DRAWS else 32, 4 * -(-num_draws // (4 * LARGEST_LATTICE))
        )
        odd = itertools.count(max(-(-num_draws // num_shifts), least_size) | 1, 2)
        size = next(p for p in odd if all(p % q for q in range(3, math.isqrt(p) + 1)))
        return Rule(num_shifts, size)


@functools.lru_cache(32)
def _lattice(dimensions: int, size: int) -> np.ndarray:
    """The points, of shape `(dimensions, size)`. The first coordinate is `k / size`.

    Each entry of `z` in turn minimises the worst error for integrands of a Korobov space, which is
    the mean over the points of `prod_j (1 + 2 pi^2 B_2(x_j) / (8 + j))` for the Bernoulli
    polynomial `B_2` (Sloan and Reztsov, 2002). There are only `size / 2` entries that differ. When
    those are used up they come again, with the points in another order.
    """
    k, rng = np.arange(size), np.random.default_rng(0)
    entries = np.arange(1, np.clip(size // 2, 1, LARGEST_LATTICE // 2) + 1)
    candidates = entries[:, None] * k % size / size
    terms = 2 * np.pi**2 * (candidates**2 - candidates + 1 / 6)
    product, is_unused, chosen = np.ones(size), np.ones(len(entries), bool), []
    for j in range(min(dimensions, len(entries))):
        best = np.where(is_unused, (terms @ product).round(9), np.inf).argmin()
        product, is_unused[best] = product * (1 + terms[best] / (8 + j)), False
        chosen.append(candidates[best])
    orders = [k, *(rng.permutation(size) for _ in range(dimensions // len(chosen)))]
    return np.concatenate([np.array(chosen)[:, order] for order in orders])[:dimensions]


class Points(NamedTuple):
    """Some shifts of a lattice."""

    rule: Rule
    key: Array  # (2,), of the integral
    shifts: Array  # their numbers

    def uniforms(self, coordinates: Array, dimensions: int, dtype: np.dtype) -> Array:
        """These `coordinates` of a lattice of so many `dimensions`, with the shape
        `(coordinates, shifts * size)`. None is 0 or 1."""
        xp = namespace(self.key, coordinates)
        lattice = xp.asarray(_lattice(dimensions, self.rule.size), dtype)[coordinates]
        offsets = uniform_at(self.key, self.shifts, coordinates[:, None], dtype)
        x = stage(offsets)[..., None] + lattice[:, None]
        folded = abs(2 * xp.where(x > 1, x - 1, x) - 1).clip(epsilon(x), 1 - epsilon(x))
        return stage(folded.reshape(len(coordinates), -1))


def _log_mean(logs: Array) -> tuple[Array, Array]:
    """The log of the mean of `exp(logs)`, and with no derivative those over their mean."""
    xp = namespace(logs)
    peak = xp.maximum(constant(logs).max(), LEAST_LOG)
    weights = xp.exp(logs - peak)
    mean = xp.where(weights.mean() == 0, 1, weights.mean())
    return peak + xp.log(mean), constant(weights / mean)


def mean_weight(
    log_weights: Callable[[Given, Points], Array], given: Given, rule: Rule, key: Array
) -> Integral:
    """`log_weights(given, points)` gives one number for each point, which may be `-inf`."""

    def of_shifts(arguments: tuple[Given, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """The log mean weight. Relative to that, each shift's mean and the mean square."""
        given, key, shifts = arguments
        logs = log_weights(given, Points(rule, key, shifts)).reshape(len(shifts), rule.size)
        log_mean, weights = _log_mean(logs)
        return log_mean, (weights.mean(1), (weights**2).mean())

    at_once = math.gcd(rule.num_shifts, 2 ** (DRAWS_AT_ONCE // rule.size).bit_length() // 2 or 1)
    shifts = namespace(key).arange(rule.num_shifts, dtype=np.uint32).reshape(-1, at_once)
    of_each = with_gradient_at_once(of_shifts)
    logs, (means, squares) = map_items(lambda some: of_each((given, key, some)), shifts)
    log_mean, shares = _log_mean(logs)
    # The error is widened as Student's t asks, so that two of them cover 95%.
    spread = (shares[:, None] * means).std(ddof=1) * (1 + 1.25 / (rule.num_shifts - 1))
    efficiency = reciprocal((shares**2 * squares).mean())
    return Integral(log_mean, *constant((spread / math.sqrt(rule.num_shifts), efficiency)))
