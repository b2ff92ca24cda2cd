"""`log_mass`: the probability of the region, from the weights of guided draws."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import (
    Tangent,
    effect_at,
    linearise,
    no_tangent,
    read_tangent,
)
from jax_lin_ess.distribution.normal import ConstrainedNormal, unwrap
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.estimates import annealing
from jax_lin_ess.estimates.estimate import Estimate
from jax_lin_ess.fitting.proposal import propose
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import full_precision, put, select
from jax_lin_ess.numerics.random import chain_keys, threefry, unit_interval
from jax_lin_ess.numerics.tracing import possibly
from jax_lin_ess.problem.reading import as_count, check_key

DEFAULT_DRAWS = 20_000

MOST_DRAWS = 2**27
"""Eight rounds of this many still count in 32 bits."""

SHIFTS = 32
"""Independent random shifts of the lattice. Their spread is the standard error."""

SLAB = 16 * SHIFTS
"""Draws made at a time."""

MOST_ROUNDS = 8
"""Where the weights are uneven, up to this many times `num_draws` are used."""

COLLAPSED = 0.01
"""Below this efficiency the weights' own spread cannot be trusted."""


class _Sums(NamedTuple):
    weights: jax.Array  # (SHIFTS,), in logs
    squares: jax.Array  # in logs
    points: Any  # offsets and log weights of the first round, if a derivative needs them


def _lattice(r: int) -> np.ndarray:
    """Richtmyer's generator, the square roots of the primes, as fractions of 2^32."""
    sieve = np.ones(20 * r + 2, bool)
    for factor in range(2, math.isqrt(len(sieve)) + 1):
        sieve[factor * factor :: factor] = False
    return (np.sqrt(np.flatnonzero(sieve)[2 : r + 2]) % 1 * 2**32).astype(np.uint32)


@functools.partial(jax.jit, static_argnums=(2, 3))
@full_precision
def _guided(region: Region, key: jax.Array, num_draws: int, keep: bool) -> tuple[Any, jax.Array]:
    """As `anneal`, and whether the weights collapsed."""
    proposal, frame = region.proposal.unnormalised(), region.whitened
    (n, r), dtype = frame.basis.shape, frame.basis.dtype
    coordinate = jnp.arange(r, dtype=jnp.uint32)[:, None]
    shifts = threefry(chain_keys(key, SHIFTS, 5)[None], coordinate, 0 * coordinate)[0]
    slabs, each = -(-num_draws // SLAB), SLAB // SHIFTS

    def add_slab(slab: jax.Array, sums: _Sums) -> _Sums:
        index = slab.astype(jnp.uint32) * each + jnp.arange(each, dtype=jnp.uint32)
        bits = ((_lattice(r)[:, None] * index[None])[..., None] + shifts[:, None]).reshape(r, SLAB)
        folded = jnp.where(bits >> 31 == 0, bits << 1, ~(bits << 1))  # makes the integrand periodic
        e, log_weights = propose(proposal, unit_interval(folded, folded << 26, dtype))
        points = sums.points
        if keep:
            new = (e.T + proposal.mean[None]) @ frame.basis.T, log_weights
            at = jnp.minimum(slab, slabs)  # later rounds land in a spare slab
            points = jax.tree.map(lambda array, part: put(array, at, part), points, new)
        return _Sums(
            jnp.logaddexp(sums.weights, jax.nn.logsumexp(log_weights.reshape(each, SHIFTS), 0)),
            jnp.logaddexp(sums.squares, jax.nn.logsumexp(2 * log_weights)),
            points,
        )

    def judge(sums: _Sums, done: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        total, log_count = jax.nn.logsumexp(sums.weights), jnp.log(done.astype(dtype) * SLAB)
        error = jnp.sqrt(jax.nn.softmax(sums.weights).var(ddof=1) * SHIFTS)
        efficiency = jnp.exp(2 * total - sums.squares - log_count)
        return total - log_count, error, ~(efficiency > COLLAPSED)

    def run_round(state: tuple[_Sums, jax.Array, jax.Array]) -> tuple[_Sums, jax.Array, jax.Array]:
        sums, done, goal = state
        sums = jax.lax.fori_loop(done, goal, add_slab, sums)
        _, error, collapsed = judge(sums, goal)
        needed = slabs * jnp.clip(error**2 * num_draws, 1, MOST_ROUNDS)
        return sums, goal, jnp.where((done > 0) | collapsed, goal, needed.astype(jnp.int32))

    points = jnp.zeros((slabs + 1, SLAB, n), dtype), jnp.zeros((slabs + 1, SLAB), dtype)
    nothing = jnp.full(SHIFTS, -jnp.inf, dtype)
    state = _Sums(nothing, nothing[0], points if keep else None), jnp.int32(0), jnp.int32(slabs)
    sums, done, _ = jax.lax.while_loop(lambda state: state[1] < state[2], run_round, state)
    value, error, collapsed = judge(sums, done)
    if keep:
        offsets, log_weights = (array[:slabs] for array in sums.points)
        points = offsets.reshape(-1, n), jax.nn.softmax(log_weights.reshape(-1))
    return (value + region.proposal.log_peak, error, points if keep else None), collapsed


@functools.partial(jax.jit, static_argnums=4)
@full_precision
def _rescue(region: Region, key: jax.Array, guided: Any, wanted: jax.Array, num_draws: int) -> Any:
    rounds = 0 if guided[2] is None else len(guided[2][1]) // annealing.CHAINS
    value, error, points = annealing.anneal(region, key, wanted, num_draws, rounds)
    return select(wanted, (value, error, points if rounds else None), guided)


def _estimate(num_draws: int, dist: Prepared, key: jax.Array, keep: bool) -> Any:
    result, collapsed = _guided(dist.region, key, num_draws, keep)
    if possibly(collapsed):
        result = _rescue(dist.region, key, result, collapsed & dist.ok, num_draws)
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_mass(num_draws: int, dist: Prepared, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _estimate(num_draws, dist, key, False)[:2]


@jax.jit
@full_precision
def _mean_score(
    dist: Prepared, tangent: Tangent, offsets: jax.Array, weights: jax.Array
) -> jax.Array:
    offsets = jnp.where(weights[:, None] > 0, offsets, 0)
    weights = jnp.where(dist.ok, weights / weights.sum(), jnp.nan)
    return weights @ effect_at(dist, linearise(dist, tangent), offsets).score


def _log_mass_jvp(num_draws: int, primals: Any, tangents: Any) -> Any:
    dist, key = first_order_only(primals)
    value, error, points = _estimate(num_draws, dist, key, True)
    change = _mean_score(dist, read_tangent(dist, tangents[0]), *points)
    return (value, error), (change, no_tangent(error))


_log_mass.defjvp(_log_mass_jvp, symbolic_zeros=True)


def log_mass(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int = DEFAULT_DRAWS,
    *,
    given_hidden: bool = False,
) -> Estimate[jax.Array]:
    """`Estimate` of `log P(inequalities | equalities)`. The value is differentiable.

    Args:
        num_draws: The effort: the standard error is about `num_draws ** -0.5` or less. Uneven
            weights get up to eight times as many draws, and collapsed ones a slower method.
        given_hidden: Inequalities that hide an equality have no mass, and give `-inf`. With this
            set, the probability is conditioned on those equalities too.
    """
    return estimate_log_mass(key, unwrap(dist), num_draws, given_hidden)


def estimate_log_mass(
    key: jax.Array, dist: Prepared, num_draws: int, given_hidden: bool
) -> Estimate[jax.Array]:
    check_key(key)
    num_draws = as_count("num_draws", num_draws, 1)
    if num_draws > MOST_DRAWS:
        raise ValueError(
            f"`num_draws`={num_draws:,} is past the limit, {MOST_DRAWS:,}. Average over keys."
        )
    value = error = jnp.zeros((), dist.dtype)
    if dist.region.num_faces:
        value, error = _log_mass(num_draws, fitted(dist), key)
    return _settled(dist, value, error, given_hidden)


@jax.jit
def _settled(
    dist: Prepared, value: jax.Array, error: jax.Array, given_hidden: jax.Array
) -> Estimate[jax.Array]:
    no_mass = dist.support.is_equality[dist.problem.d.size :].any() & ~given_hidden
    exact = no_mass | ~(dist.support.scale > 0).any()
    value = jnp.where(no_mass, -jnp.inf, jnp.where(exact, 0, value))
    error = jnp.where(exact, 0, error)
    return Estimate(jnp.where(dist.ok, value, jnp.nan), jnp.where(dist.ok, error, jnp.nan))
