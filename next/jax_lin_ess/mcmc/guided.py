"""Independence Metropolis, with the guided draws of `formulas/proposal.py` as proposals.

Points `u` are in the frame `edges`. A proposal that breaks a constraint has no weight.

A proposal of weight `w'` replaces a point of weight `w` with probability `min(1, w' / w)`. The
proposals do not depend on the chain, so those of a whole chunk of steps are drawn together.

The uniform number that decides is carried from step to step, as in Neal (2020). Lay the two weights
end to end around a circle, and put a mark at that share of `w`. A step turns the mark by the lesser
weight, and the chain is at the point on whose arc the mark then lies. A turn keeps a uniform mark
uniform, so the step is exact. A heavy point is then held for a time that is close to its due, where
fresh uniforms would give a geometric time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.conditionals import log_density
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.proposal import propose
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target
from jax_lin_ess.mcmc.random import Keys, uniform, uniform_at
from jax_lin_ess.prepare.prepared import Prepared

GREATEST_LOG_RATIO = 30
"""It keeps the ratio of two weights finite."""


def pivot_frame(dist: Prepared) -> Frame:
    assert dist.fit
    return dist.fit.edges


def init(target: Target, position: jax.Array, keys: Keys, is_arbitrary: bool) -> State:
    """The memory is the log weight, with the same constant as in `propose`, and a uniform mark.

    An arbitrary position gets no weight, so the first proposal that is in the region replaces it.
    """
    assert target.fit
    # The indices below `r` have served to scatter the chains.
    mark = uniform(keys, 1, position.dtype, first=position.shape[1])[0, :, 0]
    if is_arbitrary:
        return State(position, (jnp.full_like(mark, -np.inf), mark))
    conditionals = target.fit.conditionals
    u = position.T.clip(conditionals.low[:, None], conditionals.high[:, None])  # against rounding
    log_weight = target.frame.log_density(u) - log_density(conditionals, u)
    return State(position, (jnp.asarray(log_weight), mark))


class _Held(NamedTuple):
    """The point that each chain holds."""

    log_weight: jax.Array
    mark: jax.Array  # as a share of the weight
    step: jax.Array  # in the chunk, that proposed the point; -1 if it is older


def _accept_or_hold(held: _Held, proposal: tuple[jax.Array, jax.Array]) -> tuple[_Held, jax.Array]:
    """In units of the held weight, its arc is `[0, 1]`, and the proposal's is `[1, 1 + ratio]`."""
    log_weight, step = proposal
    log_ratio = jnp.minimum(log_weight - held.log_weight, GREATEST_LOG_RATIO)
    ratio = jnp.where(log_weight > -np.inf, jnp.exp(log_ratio), 0)
    overshoot = ratio - jnp.maximum(1 - held.mark, 0)
    is_accepted = overshoot > 0
    # The mark is turned by `ratio` if that is less than one, and otherwise by one.
    on_new_arc = jnp.minimum(overshoot, held.mark) / ratio
    # The first point of any weight keeps the uniform mark that its chain was given.
    on_new_arc = jnp.where(held.log_weight > -np.inf, on_new_arc, held.mark)
    held = _Held(
        log_weight=jnp.where(is_accepted, log_weight, held.log_weight),
        mark=jnp.where(is_accepted, on_new_arc, held.mark + ratio),
        step=jnp.where(is_accepted, step, held.step),
    )
    return held, held.step


def run(target: Target, state: State, keys: Keys, is_active: jax.Array) -> Steps:
    assert target.fit
    shape, dtype = (len(keys.steps), len(keys.chains)), state.position.dtype
    key, step = jnp.tile(keys.chains.T, shape[0]), jnp.repeat(keys.steps, shape[1])
    u, log_weights = propose(
        target.frame,
        target.fit.is_pivot,
        target.fit.conditionals,
        lambda coordinate: uniform_at(key, step, jnp.uint32(coordinate), dtype),
    )
    log_weights = jnp.where(is_active[:, None], log_weights.reshape(shape), -np.inf)

    log_weight, mark = state.memory
    steps = jnp.arange(shape[0], dtype=np.int32)
    first = _Held(log_weight, mark, jnp.full_like(mark, -1, np.int32))
    last, taken = jax.lax.scan(_accept_or_hold, first, (log_weights, steps))
    proposed = jnp.take_along_axis(u.T.reshape(*shape, -1), taken.clip(0)[..., None], 0, "clip")
    path = jnp.where(taken[..., None] < 0, state.position, proposed)
    return Steps(State(path[-1], (last.log_weight, last.mark)), path, taken == steps[:, None])


def bind(target: Target) -> Run:
    return functools.partial(run, target)


GUIDED = Kernel("guided", pivot_frame, bind, init, chunk_draws=256, tile=32)
