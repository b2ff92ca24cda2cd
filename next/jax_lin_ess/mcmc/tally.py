"""The running sums from which the diagnostics come, so that no draw need be kept for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array, reciprocal
from jax_lin_ess.formulas.mixing import Sums, stretch_length
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.prepare.prepared import Prepared

STRETCHES = 1024
"""The effective sample size comes from sums over about so many stretches, of all chains."""


class Tally(NamedTuple):
    sums: Sums  # over each half of a chain for R-hat, and over short stretches for the ESS
    num_moves: Array  # (chains,)


class Place(NamedTuple):
    """Of a block in its run."""

    first_draw: Array
    num_draws: Array
    num_tallied: Array  # so many first draws of the run count in the sums


def blank_tally(plan: Plan, num_groups: int, dist: Prepared, measures_ess: bool) -> Tally:
    """For one group of chains."""
    chains, n = plan.num_chains // num_groups, len(dist.point)
    num_stretches = 2 * max(STRETCHES // (2 * plan.num_chains), 1) if measures_ess else 0
    zeros = np.zeros if plan.is_eager else jnp.zeros
    sums = Sums(*(zeros((parts, chains, n), dist.dtype) for parts in (2, 2, num_stretches)))
    return Tally(sums, zeros(chains, np.int32))


def add_to_tally(
    tally: Tally, offsets: jax.Array, scale: Array, num_moves: jax.Array, place: Place
) -> Tally:
    """Add a block of shape `(block, chains, n)`.

    Each variable is divided by its `scale`, which keeps its square within the range of float32.
    """
    in_block = jnp.arange(len(offsets), dtype=np.int32)
    index, length = place.first_draw + in_block, jnp.asarray(place.num_tallied)
    counts = (in_block < place.num_draws) & (index < length)
    in_half = jnp.stack([index < length // 2, index >= length - length // 2])
    weights, per_unit = (counts & in_half).astype(offsets.dtype), reciprocal(scale)

    halves, half_squares, stretches = map(jnp.asarray, tally.sums)
    if num_stretches := len(stretches):
        stretch = jnp.where(counts, index // stretch_length(length, num_stretches), num_stretches)
        stretches = stretches.at[stretch].add(offsets * per_unit, mode="drop")
    sums = Sums(
        halves=halves + jnp.tensordot(weights, offsets, 1) * per_unit,
        half_squares=half_squares + jnp.tensordot(weights, (offsets * per_unit) ** 2, 1),
        stretches=stretches,
    )
    return Tally(sums, tally.num_moves + num_moves)


def join_tallies(tallies: list[Tally]) -> Tally:
    """Of all groups. Only an eager run has more than one, so NumPy can join them."""
    if len(tallies) == 1:
        return tallies[0]
    sums = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *(each.sums for each in tallies))
    return Tally(sums, np.concatenate([each.num_moves for each in tallies]))
