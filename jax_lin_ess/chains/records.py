"""What is kept of each block's draws. Each part is a small program of its own."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.chains.diagnostics import Halves
from jax_lin_ess.chains.placement import blank, placed
from jax_lin_ess.chains.plan import Block, Plan
from jax_lin_ess.chains.statistic import Batches, Setting, Statistic, cut
from jax_lin_ess.kernels.base import AnyFrame
from jax_lin_ess.numerics.arrays import Array, own_arithmetic, shared


class Records(NamedTuple):
    draws: jax.Array | None
    halves: Halves | None
    batches: Batches | None


@functools.partial(jax.jit, static_argnums=0)
@own_arithmetic
def read_paths(
    num_chains: int, frame: AnyFrame, paths: list[jax.Array], halves: Halves | None, weights: Array
) -> tuple[jax.Array, Halves | None]:
    """The groups' draws as offsets from the anchor, `(keep, chains, n)`, and `halves` with them."""
    offsets = frame.offsets(jnp.concatenate(paths, 1)[:, :num_chains])
    # R-hat ignores units, and in the user's the squares may not fit in float32.
    return offsets, halves and halves.add(offsets * frame.unit(), weights)


def _store(
    draws: jax.Array, first: Array, offsets: jax.Array, setting: Setting, good: jax.Array
) -> jax.Array:
    anchor, lower, upper = (array[None, None] for array in (setting.anchor, *setting.bounds))
    x = jnp.clip(anchor + offsets[: draws.shape[1]].swapaxes(0, 1), lower, upper)
    x = jnp.where(good.reshape(-1, 1, 1), x, np.nan)
    return jax.lax.dynamic_update_slice_in_dim(draws, x, first, 1, allow_negative_indices=False)


_store_in_place = jax.jit(_store, donate_argnums=0)


def no_records(plan: Plan, statistic: Statistic | None, anchor: jax.Array) -> Records:
    chains, n, dtype = plan.num_chains, anchor.size, anchor.dtype
    zeros = (
        shared(np.zeros((2, chains, n), dtype)) if plan.eager else jnp.zeros((2, chains, n), dtype)
    )
    halves = placed(Halves(zeros, zeros), plan.mesh, 1, anchor) if plan.diagnose else None
    batches = (
        placed(statistic.no_batches(chains, anchor), plan.mesh, None, anchor) if statistic else None
    )
    draws = blank((chains, plan.num_draws, n), plan.mesh, anchor) if plan.keep_draws else None
    return Records(draws, halves, batches)


def record(
    plan: Plan,
    statistic: Statistic | None,
    records: Records,
    block: Block,
    frame: AnyFrame,
    paths: list[jax.Array],
    setting: Setting,
    good: jax.Array,
) -> Records:
    (draws, halves, batches), keep = records, len(paths[0])
    weights = Halves.weights(block, keep, plan.num_draws).astype(setting.anchor.dtype)
    offsets, halves = read_paths(plan.num_chains, frame, paths, halves, weights)
    if draws is not None:
        store = _store_in_place if plan.eager else _store
        draws = store(draws, block.first, offsets, setting, good)
    if statistic and batches:
        parts = cut(block, keep, plan.num_draws, batches.counts.shape[0])
        add = statistic.compiled(Statistic.add)
        batches = placed(add(batches, setting, offsets, parts), plan.mesh, None, setting.anchor)
    return Records(draws, halves, batches)
