"""Independence Metropolis with guided draws as proposals.

A proposal of weight `w'` replaces a point of weight `w` with probability `min(1, w' / w)`.
Proposals do not depend on the chain, so those of many steps are drawn together.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jax_lin_ess.fitting.proposal import propose
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel, State, Transition
from jax_lin_ess.numerics.arrays import select
from jax_lin_ess.numerics.random import Keys, uniform
from jax_lin_ess.numerics.special import log


def bind(region: Region) -> Transition:
    proposal = region.proposal.unnormalised()
    mean, r = proposal.mean, proposal.mean.size

    def enter(a: jax.Array) -> State:
        log_weight = propose(proposal, (a - mean).T, given=True)[1]
        return State(a, jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight))

    def noise(keys: Keys) -> tuple[State, jax.Array]:
        shape = len(keys.step), len(keys.chain)
        uniforms = uniform(keys, r, mean.dtype, offset=1, chains_last=True)
        e, log_weight = propose(proposal, uniforms.transpose(1, 0, 2).reshape(r, -1))
        candidate = State(e.T.reshape(*shape, r) + mean, log_weight.reshape(shape))
        return candidate, log(uniform(keys, 1, mean.dtype)[..., 0])

    def move(state: State, noise: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        candidate, log_uniform = noise
        moved = candidate.cache > state.cache + log_uniform
        return select(moved, candidate, state), moved

    def restart(a: jax.Array) -> State:
        """No weight, so the first proposal is taken: a great one would hold the chain."""
        return State(a, jnp.full(len(a), -jnp.inf, a.dtype))

    return Transition(region.whitened, noise, move, enter, restart=restart)


def _cost(region: Region, chains: int) -> Any:
    m, r = region.whitened.faces.shape
    return r * (55 + 0.06 * m) + 3 * m + 200 / chains


GUIDED = Kernel("guided", bind, lambda region: region.forecast.proposals, _cost)
