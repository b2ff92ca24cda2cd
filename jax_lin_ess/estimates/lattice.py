"""The mass of a region as the mean weight of guided draws, on a randomly shifted lattice."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.estimates.estimate import Integral, Weighted
from jax_lin_ess.fitting.proposal import build_proposal, propose
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.fitting.tempering import FOR_INTEGRALS, tempered
from jax_lin_ess.integrals.points import tent
from jax_lin_ess.numerics.arrays import own_arithmetic, put, shared
from jax_lin_ess.numerics.loops import while_loop
from jax_lin_ess.numerics.random import Stream, chain_keys, key_words, threefry

SHIFTS = 32
"""Independent random shifts of the lattice. Their spread is the standard error."""

SLAB = 16 * SHIFTS
"""Draws made at a time."""

MOST_ROUNDS = 8
"""Where the weights are uneven, up to this many times `num_draws` are used."""

COLLAPSED = 0.01
"""Below this efficiency the weights' own spread cannot be trusted."""


class _Sums(NamedTuple):
    """Weights are summed relative to `exp(peak)`, the greatest so far."""

    done: jax.Array  # slabs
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


def _collapsed(sums: jax.Array, slabs: jax.Array) -> jax.Array:
    first, second = sums.sum(1)
    return ~(first**2 > COLLAPSED * SLAB * slabs.astype(sums.dtype) * second)


@functools.partial(jax.jit, static_argnums=(2, 3))
@own_arithmetic
def integrate(
    region: Region, key: jax.Array, num_draws: int, keep: bool
) -> tuple[Integral, jax.Array]:
    """The integral, and whether its weights collapsed."""
    frame = region.whitened
    wider, (change, _, log_det) = tempered(region.proposal, FOR_INTEGRALS)
    proposal = build_proposal(wider, log_det)
    r, dtype = region.centre.size, region.centre.dtype
    coordinate = np.arange(r, dtype=np.uint32)[:, None]
    first, second = chain_keys(key_words(key), SHIFTS, Stream.SHIFTS).T[:, None]
    shifts = threefry((first, second), shared(coordinate), shared(0 * coordinate))[0]
    slabs, each = -(-num_draws // SLAB), SLAB // SHIFTS

    def add_slab(old: _Sums) -> _Sums:
        index = old.done.astype(np.uint32) * each + np.arange(each, dtype=np.uint32)
        bits = ((_lattice(r)[:, None] * index[None])[..., None] + shifts[:, None]).reshape(r, SLAB)
        e, log_weights = propose(proposal, tent(bits, dtype))
        kept, at = old.kept, jnp.minimum(old.done, slabs)  # later rounds land in a spare slab
        if kept:
            kept = put(kept[0], at, e.T), put(kept[1], at, log_weights)
        peak = jnp.maximum(old.peak, log_weights.max())
        powers = np.array([[1], [2]], dtype)
        terms = jnp.exp(powers * (log_weights - peak)[None]).reshape(2, each, SHIFTS)
        sums, done = old.sums * jnp.exp(powers * (old.peak - peak)) + terms.sum(1), old.done + 1
        needed = slabs * jnp.clip(_relative_error(sums) ** 2 * num_draws, 1, MOST_ROUNDS)
        extend = (done == slabs) & ~_collapsed(sums, done)
        return _Sums(done, jnp.where(extend, needed.astype(np.int32), old.goal), peak, sums, kept)

    kept = jnp.zeros((slabs + 1, SLAB, r), dtype), jnp.zeros((slabs + 1, SLAB), dtype)
    nothing = _Sums(
        done=jnp.int32(0),
        goal=jnp.int32(slabs),
        peak=jnp.array(-1e30, dtype),
        sums=jnp.zeros((2, SHIFTS), dtype),
        kept=kept if keep else None,
    )
    end, points = while_loop(lambda state: state.done < state.goal, add_slab, nothing), None
    if end.kept:
        e, log_weights = end.kept[0][:slabs].reshape(-1, r), end.kept[1][:slabs].ravel()
        points = Weighted(
            (e @ change.T + region.proposal.mean) @ frame.basis.T, jnp.exp(log_weights - end.peak)
        )
    value = jnp.log(end.sums[0].sum() / (SLAB * end.done.astype(dtype))) + end.peak
    integral = Integral(value + region.proposal.log_peak, _relative_error(end.sums), points)
    return integral, _collapsed(end.sums, end.done)
