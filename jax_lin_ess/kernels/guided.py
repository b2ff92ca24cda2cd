"""Independence Metropolis with guided draws as proposals.

A proposal of weight `w'` replaces a point of weight `w` with probability `min(1, w' / w)`.
Proposals do not depend on the chain, so those of many steps are drawn together.
"""

import jax
import numpy as np

from jax_lin_ess.fitting.proposal import propose
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import BATCHED_ROWS, Cost, Kernel, Noise, State, Transition
from jax_lin_ess.numerics.arrays import Array, namespace, select
from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.random import Keys, uniform_columns
from jax_lin_ess.numerics.special import log

LANES, MOST_GROUPS = 4, 4
"""Up to sixteen chains run four at a time: proposals are batched over steps, at any width."""


def lanes(chains: int) -> int:
    return LANES if chains % LANES == 0 and chains <= LANES * MOST_GROUPS else chains


def enter(region: Region, a: Array, forget: bool) -> State:
    xp, proposal = namespace(a), region.proposal.unnormalised()
    if forget:  # with no weight the first proposal is taken; a great one would hold the chain
        return State(a, xp.full(len(a), -np.inf, a.dtype))
    log_weight = propose(proposal, a.T - proposal.mean[:, None], given=True)[1]
    return State(a, xp.where(xp.isnan(log_weight), -np.inf, log_weight))


def bind(region: Region) -> Transition:
    proposal = region.proposal.unnormalised()
    mean, r = proposal.mean, proposal.mean.size

    def noise(keys: Keys) -> Noise:
        shape = len(keys.step), len(keys.chain)
        uniforms = stage(uniform_columns(keys, r + 1, mean.dtype))
        e, log_weight = propose(proposal, uniforms[1:])
        log_uniform = log(uniforms[0]).reshape(shape)
        return (e + mean[:, None]).T.reshape(*shape, r), log_weight.reshape(shape), log_uniform

    def move(state: State, noise: Noise) -> tuple[State, jax.Array]:
        a, log_weight, log_uniform = noise
        assert state.cache is not None
        moved = log_weight - log_uniform > state.cache
        return select(moved, State(a, log_weight), state), moved

    return Transition(noise, move)


def _steps(region: Region) -> Array:
    assert region.forecast.proposals is not None
    return region.forecast.proposals


def _work(region: Region, chains: int) -> dict[str, Array | float]:
    m, r = region.whitened.faces.shape
    return {"coordinates": r, "products": m * r, "faces": m, "operations": 1 / chains}


GUIDED = Kernel(
    "guided",
    lambda region: region.whitened,
    bind,
    enter,
    batches_noise=True,
    lanes=lanes,
    cost=Cost(
        _steps,
        _work,
        {"coordinates": 58, "products": 0.11, "faces": 0.3, "operations": 260},
        lambda region, chains: 4 + 12 * region.width * min(chains / BATCHED_ROWS, 1),
    ),
)
