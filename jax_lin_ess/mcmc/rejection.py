"""Independent draws, by rejection from tilted proposals.

Each step of each chain is a slot with its own stream of proposals, and takes the first that is
accepted. The slots that still wait share the trials of each round, so the draws do not depend on
how many are made together.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, namespace
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.loops import even_part, while_loop
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, threefry, unit_interval
from jax_lin_ess._numerics.special import log
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.approximation.tilt import Tilt, propose_tilted, tolerance
from jax_lin_ess.mcmc.guided import group_size
from jax_lin_ess.mcmc.kernel import (
    BATCHED_ROWS,
    SHARED,
    Cost,
    Kernel,
    Noise,
    Run,
    State,
    Transition,
    widest,
)

HOPELESS = 1e-4
"""Under this rate of acceptance no draw is tried."""

PATIENCE = 200
"""A slot is given up after this many times the proposals that it should need."""

ROUNDS, WIDTHS = 4, (16, BATCHED_ROWS)
"""A CPU's round has trials for this part of the slots, so that few are idle in the last rounds. It
also passes over all its slots, so more than that are filled a group at a time."""

LEAST_TRIALS = 4096
"""An accelerator's round has a trial for each slot, and no fewer than this if they fit."""


class _Slots(NamedTuple):
    draws: jax.Array  # (slots, r); NaN until accepted
    tried: jax.Array  # proposals so far; the limit once done


def _stored(key_data: tuple[jax.Array, jax.Array], never: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A loop's operands are stored, where XLA would run the generator again for each position."""
    return while_loop(lambda _: never, lambda key_data: (key_data[1], key_data[0]), key_data)


def _fill(tilt: Tilt, trials: int, platform: Platform, given: Sequence[jax.Array]) -> jax.Array:
    """For each wanted `key`, `(slots, 2)`, and `step`. NaN for a weight above the bound."""
    (key, step, wanted), trial = given, jnp.arange(trials, dtype=np.int32)
    count, r, dtype = len(step), tilt.point.size, tilt.point.dtype
    position = jnp.arange(r + 1, dtype=np.uint32)[:, None]
    limit = jnp.where(tilt.acceptance >= HOPELESS, PATIENCE / tilt.acceptance, 0).astype(np.int32)

    def one_round(slots: _Slots) -> _Slots:
        waiting = slots.tried < limit
        rank = jnp.cumsum(waiting, dtype=np.int32)
        queue = jnp.zeros(len(trial), np.int32)
        queue = queue.at[jnp.where(waiting, rank - 1, len(trial))].set(jnp.arange(count, dtype="i"))
        turn, place = jnp.divmod(trial, rank[-1].clip(1))
        slot = queue[place]
        attempt = slots.tried[slot] + turn
        own = threefry((key[slot, 0], key[slot, 1]), step[slot], attempt.astype(np.uint32))
        key_data = _stored(own, attempt[0] < 0) if platform.is_cpu else own
        uniforms = stage(unit_interval(*threefry(key_data, position, 0 * position), dtype))
        x, log_weight = propose_tilted(tilt, uniforms[1:])
        broken = ~(log_weight <= tolerance(tilt))
        ends = (broken | (log(uniforms[0]) < log_weight)) & (attempt < limit)
        first = jnp.full(len(trial), len(trial), np.int32)
        first = first.at[place].min(jnp.where(ends, trial, len(trial)))
        winner = jnp.where(first[place] == trial, slot, count)
        tried = slots.tried.at[slot].max(jnp.where(ends, limit, attempt + 1))
        return _Slots(slots.draws.at[winner].set(jnp.where(broken, np.nan, x).T), tried)

    empty = _Slots(jnp.full((count, r), np.nan, dtype), jnp.where(wanted, 0, limit))
    return while_loop(lambda slots: slots.tried.min() < limit, one_round, empty).draws


def bind(region: Region, platform: Platform) -> Transition:
    tilt = region.tilt
    assert tilt

    def noise(keys: Keys) -> Noise:
        """Only the keys, since a draw that is not wanted should cost nothing."""
        return keys.step, jnp.broadcast_to(keys.chain, (len(keys.step), *keys.chain.shape))

    def fill(*slots: jax.Array) -> jax.Array:
        count = len(slots[0])
        if platform.is_cpu:
            size = even_part(count, ROUNDS * WIDTHS[1])
            trials = int(np.clip(size // ROUNDS, *WIDTHS))
        else:
            size, trials = count, max(count, min(LEAST_TRIALS, widest(platform, region)))
        one = functools.partial(_fill, tilt, trials, platform)
        if size == count:
            return one(slots)
        padded = (jnp.pad(a, [(0, -count % size), (0, 0)][: a.ndim]) for a in slots)
        groups = [a.reshape(-1, size, *a.shape[1:]) for a in padded]
        return jax.lax.map(one, groups).reshape(-1, region.width)[:count]

    def run(state: State, noise: Noise, wanted: jax.Array) -> Run:
        (step, key), chains = noise, len(state.a)
        x = fill(key.reshape(-1, 2), jnp.repeat(step, chains), jnp.repeat(wanted, chains))
        a = (tilt.point + x @ tilt.basis.T).reshape(len(step), chains, -1)
        last = jnp.where(wanted, jnp.arange(len(wanted)), 0).max()
        return Run(State(a[last]), a, ~jnp.isnan(a[..., 0]))

    return Transition.from_run(noise, run)


def _proposals(region: Region) -> Array:
    assert region.tilt
    rate = region.tilt.acceptance
    return namespace(rate).where(rate > 10 * HOPELESS, 1 / rate.clip(HOPELESS), HUGE)


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    (m, r), proposals = region.whitened.G.shape, _proposals(region)
    return {
        "proposals": proposals,
        "coordinates": proposals * r,
        "products": proposals * r * (m + r),
        "operations": 1 / chains,
    }


def _launches(region: Region) -> Array:
    return (2 + _proposals(region)) * (20 + 5 * region.width) / SHARED


REJECTION = Kernel(
    "rejection",
    lambda region: region.whitened,
    bind,
    batched_rows=ROUNDS * WIDTHS[1],
    group_size=group_size,
    cost=Cost(
        lambda region: 1 + 0 * region.mixing.gibbs_time,
        _work,
        {"proposals": 270, "coordinates": 92, "products": 0.083, "operations": 25},
        _launches,
    ),
)
