"""The mass of any region by importance sampling, with first derivatives only.

It is the mean weight of guided draws, on a randomly shifted lattice.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    HUGE,
    Array,
    jit,
    namespace,
    own_arithmetic,
    put,
    select,
    shared,
)
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess._numerics.loops import either, while_loop
from jax_lin_ess._numerics.random import Stream, chain_keys, raw_key, threefry
from jax_lin_ess._numerics.special import upper_tail
from jax_lin_ess._numerics.tracing import fetched, possibly, surely, without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.approximation.proposal import FOR_INTEGRALS, build_proposal, propose, tempered
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.estimate import Estimate, Integral, Weighted
from jax_lin_ess.prepare.perturbation import (
    Tangent,
    differentiable_map,
    effect_at,
    linearise,
    no_tangent,
    read_tangent,
    score_at_reference,
)
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.probability import annealing
from jax_lin_ess.probability.lattice import tent
from jax_lin_ess.probability.union import chance_beyond

SHIFTS = 32
"""Independent random shifts of the lattice. Their spread is the standard error."""

BATCH = 16 * SHIFTS
"""Draws made at a time."""

MOST_ROUNDS = 8
"""Where the weights are uneven, up to this many times `num_draws` are used."""

COLLAPSED = 0.01
"""Below this efficiency the weights' own spread cannot be trusted."""


class _WeightSums(NamedTuple):
    """Weights are summed relative to `exp(peak)`, the greatest so far."""

    done: jax.Array  # batches
    goal: jax.Array
    peak: jax.Array
    sums: jax.Array  # (2, SHIFTS), of the weights and of their squares
    kept: tuple[jax.Array, jax.Array] | None  # the first round's draws and their log weights


def _lattice(r: int) -> np.ndarray:
    """Richtmyer's generator, the square roots of the primes, as fractions of 2^32."""
    sieve = np.ones(20 * r + 2, bool)
    for factor in range(2, math.isqrt(len(sieve)) + 1):
        sieve[factor * factor :: factor] = False
    return (np.sqrt(np.flatnonzero(sieve)[2 : r + 2]) % 1 * 2**32).astype(np.uint32)


def _relative_error(sums: jax.Array) -> jax.Array:
    shares = sums[0] / sums[0].sum()
    return jnp.sqrt(((shares - 1 / SHIFTS) ** 2).sum() * SHIFTS / (SHIFTS - 1))


def _collapsed(sums: jax.Array, batches: jax.Array) -> jax.Array:
    first, second = sums.sum(1)
    return ~(first**2 > COLLAPSED * BATCH * batches.astype(sums.dtype) * second)


@functools.partial(jit, static_argnums=(2, 3))
def integrate(
    region: Region, key: jax.Array, num_draws: int, keep: bool
) -> tuple[Integral, jax.Array]:
    """The integral, and whether its weights collapsed."""
    affine = region.whitened
    wider, (change, _, log_det) = tempered(region.proposal, FOR_INTEGRALS)
    proposal = build_proposal(wider, log_det)
    r, dtype = region.centre.size, region.centre.dtype
    coordinate = np.arange(r, dtype=np.uint32)[:, None]
    first, second = chain_keys(raw_key(key), SHIFTS, Stream.SHIFTS).T[:, None]
    shifts = threefry((first, second), shared(coordinate), shared(0 * coordinate))[0]
    batches, each = -(-num_draws // BATCH), BATCH // SHIFTS

    def add_batch(old: _WeightSums) -> _WeightSums:
        index = old.done.astype(np.uint32) * each + np.arange(each, dtype=np.uint32)
        bits = ((_lattice(r)[:, None] * index[None])[..., None] + shifts[:, None]).reshape(r, BATCH)
        e, log_weights = propose(proposal, tent(bits, dtype))
        kept, at = old.kept, jnp.minimum(old.done, batches)  # later rounds land in a spare batch
        if kept:
            kept = put(kept[0], at, e.T), put(kept[1], at, log_weights)
        peak = jnp.maximum(old.peak, log_weights.max())
        powers = np.array([[1], [2]], dtype)
        terms = jnp.exp(powers * (log_weights - peak)[None]).reshape(2, each, SHIFTS)
        sums, done = old.sums * jnp.exp(powers * (old.peak - peak)) + terms.sum(1), old.done + 1
        needed = batches * jnp.clip(_relative_error(sums) ** 2 * num_draws, 1, MOST_ROUNDS)
        extend = (done == batches) & ~_collapsed(sums, done)
        return _WeightSums(
            done, jnp.where(extend, needed.astype(np.int32), old.goal), peak, sums, kept
        )

    kept = jnp.zeros((batches + 1, BATCH, r), dtype), jnp.zeros((batches + 1, BATCH), dtype)
    nothing = _WeightSums(
        done=jnp.int32(0),
        goal=jnp.int32(batches),
        peak=jnp.array(-HUGE, dtype),
        sums=jnp.zeros((2, SHIFTS), dtype),
        kept=kept if keep else None,
    )
    end, points = while_loop(lambda state: state.done < state.goal, add_batch, nothing), None
    if end.kept:
        e, log_weights = end.kept[0][:batches].reshape(-1, r), end.kept[1][:batches].ravel()
        points = Weighted(
            (e @ change.T + region.proposal.mean) @ affine.basis.T, jnp.exp(log_weights - end.peak)
        )
    value = jnp.log(end.sums[0].sum() / (BATCH * end.done.astype(dtype))) + end.peak
    integral = Integral(value + region.proposal.log_peak, _relative_error(end.sums), points)
    return integral, _collapsed(end.sums, end.done)


FEW_CONSTRAINTS = 6
"""With no more constraints than this the weights hardly ever collapse, so a traced call does not
compile the remedy. If they do, its standard error is infinite."""

SELDOM = 0.5
"""If the constraints' chances of being crossed add up to less, the chance of leaving is
estimated."""

_Mass: TypeAlias = tuple[jax.Array, jax.Array]


@functools.partial(jit, static_argnums=4)
def _rescue(
    region: Region, key: jax.Array, guided: Integral, wanted: jax.Array, num_draws: int
) -> Integral:
    rounds = len(guided.points.weights) // annealing.CHAINS if guided.points else 0
    return select(wanted, annealing.anneal(region, key, wanted, num_draws, rounds), guided)


def _estimate(num_draws: int, dist: Dense, key: jax.Array, keep: bool) -> Integral:
    integral, collapsed = integrate(dist.region, key, num_draws, keep)
    if not possibly(collapsed):
        return integral
    if dist.region.num_constraints <= FEW_CONSTRAINTS and not surely(collapsed):
        return integral._replace(error=jnp.where(collapsed, np.inf, integral.error))
    return _rescue(dist.region, key, integral, collapsed & dist.ok, num_draws)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_integral(num_draws: int, as_mass: bool, dist: Dense, key: jax.Array) -> _Mass:
    """An `Integral`. Its derivative is the log mass's, or else lacks the score at the reference
    point."""
    return _estimate(num_draws, dist, key, keep=False)[:2]


@functools.partial(jit, static_argnums=0)
def _mean_score(as_mass: bool, dist: Dense, tangent: Tangent, points: Weighted) -> jax.Array:
    offsets = jnp.where(points.weights[:, None] > 0, points.offsets, 0)
    weights = jnp.where(dist.ok, points.weights / points.weights.sum(), jnp.nan)
    variation = linearise(dist, tangent)
    mean = weights @ effect_at(dist, variation, offsets).score
    if not as_mass:
        return mean
    return (mean + score_at_reference(dist, variation)) * jnp.where(
        dist.support.intrinsic, jnp.nan, 1
    )


@own_arithmetic
def _log_integral_jvp(
    num_draws: int,
    as_mass: bool,
    primals: tuple[Dense, jax.Array],
    tangents: tuple[Dense, jax.Array],
) -> tuple[_Mass, _Mass]:
    dist, key = first_order_only(primals)
    value, error, points = _estimate(num_draws, dist, key, keep=True)
    assert points
    change = _mean_score(as_mass, dist, read_tangent(dist, tangents[0]), points)
    return (value, error), (change, no_tangent(error))


_log_integral.defjvp(_log_integral_jvp, symbolic_zeros=True)


def log_integral(key: jax.Array, dist: Dense, num_draws: int, as_mass: bool = False) -> _Mass:
    """Of a `dist` that is `fitted`. Without constraints it is not needed, and is left zero."""
    zero = shared(np.zeros((), dist.dtype))
    return (
        _log_integral(num_draws, as_mass, dist, key)
        if dist.region.num_constraints
        else (zero, zero)
    )


def _depths(dist: Dense) -> Array:
    """Of the mean behind each constraint, in standard deviations."""
    region, scale = fetched(without_tangents((dist.region, dist.support.scale)))
    depths = region.slack - region.standard.G @ region.centre
    return namespace(depths).where(scale > 0, depths, FAR)


@functools.partial(jit, static_argnums=2)
def _from_outside(key: jax.Array, dist: Dense, num_draws: int) -> _Mass:
    (point, W), support, used = differentiable_map(dist), dist.support, dist.support.scale > 0
    rows, offsets = (array[support.rows] for array in dist.problem.constraints())
    rows, offsets = support.scale[:, None] * rows, support.scale * jnp.where(used, offsets, 0)
    G, level = rows @ W, rows @ (point - W @ jax.lax.stop_gradient(dist.region.centre)) + offsets
    # The prepared constraints have more digits, and these have the derivative.
    G = jax.lax.stop_gradient(dist.region.standard.G - G) + G
    level = _depths(dist) + (level - jax.lax.stop_gradient(level))
    length = jnp.sqrt(jnp.where(used, (G * G).sum(1), 1))
    found = chance_beyond(-G / length[:, None], level / length, raw_key(key), num_draws)
    return found.complement()[:2]


def _from_inside(key: jax.Array, dist: Dense, num_draws: int) -> _Mass:
    dist = fitted(dist)
    value, error = log_integral(key, dist, num_draws, as_mass=True)
    centre, ok = fetched(without_tangents(dist.region.centre)), dist.ok
    value, error = fetched((value, error))
    value = value - (centre**2).sum() / 2
    return namespace(value).where(ok, value.clip(max=0), np.nan), error


@np.errstate(under="ignore")
def importance_mass(key: jax.Array, dist: Dense, num_draws: int) -> Estimate[jax.Array]:
    seldom = upper_tail(_depths(dist)).sum() < SELDOM
    ways = (functools.partial(way, key, dist, num_draws) for way in (_from_outside, _from_inside))
    return Estimate(*either(seldom, *ways))
