"""Independence Metropolis with guided draws as proposals.

A proposal of weight `w'` replaces a point of weight `w` with probability `min(1, w' / w)`.
Proposals do not depend on the chain, so those of many steps are drawn together.

The uniform that decides is carried along, as in Neal (2020). Lay the two weights end to end on a
circle, with a mark at that share of `w`; a step turns the mark by the lesser weight. A turn keeps
a uniform mark uniform, so the step is exact, and a heavy point is held for a time close to its due
and not for a geometric one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace
from jax_lin_ess._numerics.loops import scan
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, uniform, uniform_rows
from jax_lin_ess.approximation.proposal import propose
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import (
    BATCHED_ROWS,
    SHARED,
    Cost,
    Kernel,
    Noise,
    Run,
    State,
    Transition,
)

GROUP_SIZE, MOST_GROUPS = 2, 8
"""Up to sixteen chains run two at a time: proposals are batched over steps, at any width."""

GREATEST_GAIN = 30
"""In log weight, as the mark sees it: a chain that starts weightless keeps a mark above zero."""


def group_size(chains: int) -> int:
    return GROUP_SIZE if chains % GROUP_SIZE == 0 and chains <= GROUP_SIZE * MOST_GROUPS else chains


def enter(region: Region, a: Array, forget: bool) -> State:
    xp, proposal = namespace(a), region.proposal.unnormalised()
    if forget:  # with no weight the first proposal is taken; a great one would hold the chain
        log_weight = xp.full(len(a), -np.inf, a.dtype)
    else:
        log_weight = propose(proposal, a.T - proposal.mean[:, None], given=True)[1]
    log_weight = xp.where(xp.isnan(log_weight), -np.inf, log_weight)
    return State(a, xp.stack([log_weight, xp.zeros_like(log_weight)], 1))  # no mark yet


class _Holding(NamedTuple):
    log_weight: jax.Array
    mark: jax.Array
    step: jax.Array  # that proposed the point; -1 if it came with the state


def _turn(held: _Holding, offer: tuple[jax.Array, jax.Array]) -> tuple[_Holding, jax.Array]:
    log_weight, step = offer
    gain = jnp.minimum(log_weight - held.log_weight, GREATEST_GAIN)
    ratio = jnp.where(log_weight > -np.inf, jnp.exp(gain), 0)
    past = ratio - jnp.maximum(1 - held.mark, 0)
    moved = past > 0
    held = _Holding(
        jnp.where(moved, log_weight, held.log_weight),
        jnp.where(moved, jnp.minimum(past, held.mark) / ratio, held.mark + ratio),
        jnp.where(moved, step, held.step),
    )
    return held, held.step


def bind(region: Region, platform: Platform) -> Transition:
    proposal = region.proposal.unnormalised()
    mean, r = proposal.mean, proposal.mean.size

    def noise(keys: Keys) -> Noise:
        shape = len(keys.step), len(keys.chain)
        e, log_weights = propose(proposal, uniform_rows(keys, mean.dtype))
        first_mark = uniform(keys._replace(step=0 * keys.step[:1]), 1, mean.dtype, offset=r)
        return e.T.reshape(*shape, r), log_weights.reshape(shape), first_mark[..., 0]

    def run(state: State, noise: Noise, wanted: jax.Array) -> Run:
        e, log_weights, (first_mark,) = noise
        assert state.cache is not None
        (log_weight, mark), steps = state.cache.T, jnp.arange(len(e), dtype=np.int32)
        mark, none = jnp.where(mark > 0, mark, first_mark), jnp.full(len(mark), -1, np.int32)
        offers = jnp.where(wanted[:, None], log_weights, -np.inf), steps
        held, taken = scan(_turn, _Holding(log_weight, mark, none), offers)
        a = jnp.take_along_axis(e, taken[..., None].clip(0), 0, mode="promise_in_bounds")
        a = jnp.where(taken[..., None] < 0, state.a[None], a + mean[None, None])
        return Run(State(a[-1], jnp.stack(held[:2], 1)), a, taken == steps[:, None])

    return Transition.from_run(noise, run)


def _steps(region: Region) -> Array:
    assert region.mixing.guided_time is not None
    return region.mixing.guided_time


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    m, r = region.whitened.G.shape
    return {"coordinates": r, "products": m * r, "operations": 1 / chains}


GUIDED = Kernel(
    "guided",
    lambda region: region.whitened,
    bind,
    enter,
    batched_rows=2 * BATCHED_ROWS,
    group_size=group_size,
    cost=Cost(
        _steps,
        _work,
        {"coordinates": 46, "products": 0.16, "operations": 17},
        lambda region: 6 + 7 * region.width / SHARED,
    ),
)
