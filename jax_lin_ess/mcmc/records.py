"""What is kept of each block's draws. Each part is a small program of its own, or NumPy's work
if the block is small."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, put, shared
from jax_lin_ess._numerics.devices import blank, placed
from jax_lin_ess._numerics.tracing import fetched, or_numpy
from jax_lin_ess.mcmc.batch_means import Batches, Setting, Statistic, cut
from jax_lin_ess.mcmc.diagnostics import Halves, Sums, Trace, stretch_count, stretch_of, watched
from jax_lin_ess.mcmc.kernel import Coordinates
from jax_lin_ess.mcmc.plan import Block, Plan

FEW_NUMBERS, FEW_DRAWS = 96, 100_000
"""In one draw of all chains, and draws of each. NumPy records so many as quickly as XLA, and
compiles nothing."""


class Records(NamedTuple):
    draws: jax.Array | None
    sums: Sums | None
    batches: Batches | None


def _on_host(plan: Plan, reference: jax.Array) -> bool:
    numbers = plan.num_chains * reference.size
    small = numbers <= FEW_NUMBERS and plan.num_draws <= FEW_DRAWS
    return plan.eager and plan.mesh is None and small


@or_numpy
@functools.partial(jit, static_argnums=0)
def read_paths(
    num_chains: int,
    affine: Coordinates,
    paths: list[jax.Array],
    sums: Sums | None,
    weights: Array,
    stretch: Array,
) -> tuple[jax.Array, Sums | None]:
    """The groups' draws as offsets from the reference point, `(keep, chains, n)`, and `sums` with
    them."""
    offsets = affine.offsets(namespace(paths[0]).concatenate(paths, 1)[:, :num_chains])
    if not sums:
        return offsets, None
    scaled = offsets * affine.unit()  # in the user's units the squares may not fit in float32
    return offsets, Sums(
        sums.halves.add(scaled, weights), sums.trace and sums.trace.add(scaled, stretch)
    )


def _store(
    draws: jax.Array, first: Array, offsets: jax.Array, setting: Setting, good: jax.Array
) -> jax.Array:
    xp = namespace(draws)
    reference, lower, upper = (array[None, None] for array in (setting.reference, *setting.bounds))
    x = xp.clip(reference + offsets[: draws.shape[1]].swapaxes(0, 1), lower, upper)
    x = xp.where(good.reshape(-1, 1, 1), x, np.nan)
    if xp is np:
        put(draws.swapaxes(0, 1), slice(first, first + x.shape[1]), x.swapaxes(0, 1))
        return draws
    return jax.lax.dynamic_update_slice_in_dim(draws, x, first, 1, allow_negative_indices=False)


_store_in_place = or_numpy(jax.jit(_store, donate_argnums=0))


def no_records(plan: Plan, statistic: Statistic | None, reference: jax.Array) -> Records:
    chains, n, dtype = plan.num_chains, reference.size, reference.dtype
    xp, sums = np if plan.eager else jnp, None
    if plan.diagnose:
        zeros, trace = xp.zeros((2, chains, n), dtype), None
        if plan.measure:
            trace = Trace(xp.zeros((stretch_count(chains), *watched(zeros[0]).shape), dtype))
        sums = Sums(Halves(zeros, zeros), trace)
    batches = (
        placed(statistic.no_batches(chains, reference), plan.mesh, None, reference)
        if statistic
        else None
    )
    shape = chains, plan.num_draws, n
    if _on_host(plan, reference):
        return Records(shared(np.zeros(shape, dtype)) if plan.keep_draws else None, sums, batches)
    draws = blank(shape, plan.mesh, reference) if plan.keep_draws else None
    return Records(draws, sums and placed(sums, plan.mesh, 1, reference), batches)


def record(
    plan: Plan,
    statistic: Statistic | None,
    records: Records,
    block: Block,
    affine: Coordinates,
    paths: list[jax.Array],
    setting: Setting,
    good: jax.Array,
) -> Records:
    (draws, sums, batches), keep = records, len(paths[0])
    weights = Halves.weights(block, keep, plan.num_draws).astype(setting.reference.dtype)
    stretch = stretch_of(block, keep, plan.num_draws, stretch_count(plan.num_chains))
    given = affine, paths, setting, good
    affine, paths, known, good = fetched(given) if _on_host(plan, setting.reference) else given
    offsets, sums = read_paths(plan.num_chains, affine, paths, sums, weights, stretch)
    if draws is not None:
        store = _store_in_place if plan.eager else _store
        draws = store(draws, block.first, offsets, known, good)
    if statistic and batches:
        parts = cut(block, keep, plan.num_draws, batches.counts.shape[0])
        add = statistic.compiled(Statistic.add)
        batches = placed(add(batches, setting, offsets, parts), plan.mesh, None, setting.reference)
    return Records(draws, sums, batches)
