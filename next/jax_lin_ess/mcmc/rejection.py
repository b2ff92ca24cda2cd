"""Independent draws, by rejection from the tilted proposals of `formulas/tilting.py`.

Each chain has its own numbered stream of proposals, and its draws are those that are accepted, in
order. So they do not depend on how many proposals are made at a time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.loops import vary_together
from jax_lin_ess.formulas.proposal import propose
from jax_lin_ess.mcmc.guided import pivot_frame
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target
from jax_lin_ess.mcmc.random import Keys, uniform_at

LEAST_ACCEPTANCE = 1e-4
"""Below this rate, no draw is tried."""

PATIENCE = 200
"""In each chunk, a chain gives up after `(4 * steps + PATIENCE) / acceptance` proposals. Its
missing draws are NaN."""

STEPS_IN_A_STREAM = 4096
"""The proposals are counted in 32 bits, so a new stream begins after this many draws. It is a
multiple of the length of a chunk."""


def init(target: Target, position: jax.Array, keys: Keys, is_arbitrary: bool) -> State:
    """The memory is the number of the next proposal."""
    return State(position, (jnp.zeros_like(keys.chains[:, 0]),))


class _Filling(NamedTuple):
    path: jax.Array  # (steps, chains, r); NaN where there is no draw yet
    num_drawn: jax.Array  # (chains,)
    next_proposal: jax.Array  # (chains,)
    rounds: jax.Array


def run(target: Target, state: State, keys: Keys, is_active: jax.Array) -> Steps:
    """A weight above the bound means that rounding has spoilt the tilt. That draw is NaN."""
    frame, fit, tilt = target
    assert fit and tilt
    (chains, r), steps, dtype = state.position.shape, len(keys.steps), state.position.dtype
    wanted, key = is_active.sum(dtype=np.int32), jnp.tile(keys.chains.T, steps)
    stream, place = jnp.divmod(keys.steps[0], np.uint32(STEPS_IN_A_STREAM))
    most_rounds = (PATIENCE + 4 * steps) / (steps * tilt.acceptance)
    most_rounds = jnp.where(tilt.acceptance >= LEAST_ACCEPTANCE, most_rounds, 0)

    def one_round(old: _Filling) -> _Filling:
        """Make as many proposals for each chain as the chunk has steps."""
        numbers = (old.next_proposal + jnp.arange(steps, dtype=np.uint32)[:, None]).ravel()

        def uniforms(coordinate: Array) -> jax.Array:
            return uniform_at(key, numbers, stream * (r + 1) + jnp.uint32(coordinate), dtype)

        u, log_weight = propose(frame, fit.is_pivot, tilt.conditionals, uniforms)
        log_ratio = log_weight - tilt.log_bound
        is_broken = ~(log_ratio <= tilt.tolerance)
        is_accepted = (is_broken | (jnp.log(uniforms(np.array(r))) < log_ratio)).reshape(
            steps, chains
        )
        draws = jnp.where(is_broken, np.nan, u).T.reshape(steps, chains, r)

        before = old.num_drawn + jnp.cumsum(is_accepted, 0, np.int32) - is_accepted
        is_needed = before < wanted
        slot = jnp.where(is_accepted & is_needed, before, steps)
        return _Filling(
            path=old.path.at[slot, jnp.arange(chains)].set(draws, mode="drop"),
            num_drawn=old.num_drawn + (is_accepted & is_needed).sum(0, np.int32),
            next_proposal=old.next_proposal + is_needed.sum(0, np.uint32),
            rounds=old.rounds + 1,
        )

    first = _Filling(
        path=jnp.full((steps, chains, r), np.nan, dtype),
        num_drawn=jnp.zeros(chains, np.int32),
        next_proposal=jnp.where(place == 0, 0, state.memory[0]),
        rounds=jnp.zeros((), dtype),
    )
    last = jax.lax.while_loop(
        lambda filling: (filling.num_drawn.min() < wanted) & (filling.rounds < most_rounds),
        one_round,
        vary_together(first),
    )
    is_drawn = ~jnp.isnan(last.path[..., 0])
    return Steps(State(state.position, (last.next_proposal,)), last.path, is_drawn)


def bind(target: Target) -> Run:
    return functools.partial(run, target)


REJECTION = Kernel(
    "rejection", pivot_frame, bind, init, chunk_draws=256, tile=32, is_independent=True
)
