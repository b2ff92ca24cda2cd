"""`thin="auto"`: measure the autocorrelation time in pilot runs, whose draws are not kept."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jax_lin_ess.chains.plan import Plan
from jax_lin_ess.numerics.arrays import Array, namespace, shared
from jax_lin_ess.numerics.loops import iterate

PILOT_DRAWS, SHORTEST_PILOT = 1600, 48
"""Of all chains together, and of each."""

RESOLVED = 6
"""A pilot whose autocorrelation time is more draws than this is run again, with more thinning."""

LEAST, MOST = 3, 2001
"""The thinning is odd: successive steps may be anticorrelated, which the effective size would not
show, and every second one is then correlated."""


def find_thinning(plan: Plan, effective_size: Callable[[Plan, Array], Array]) -> Array:
    length = max(PILOT_DRAWS // plan.num_chains, SHORTEST_PILOT)
    pilot = plan._replace(
        num_draws=length, diagnose=True, measure=True, keep_draws=False, progress=False
    )
    most = max(min(MOST, 2**29 // plan.num_draws), 1)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = effective_size(pilot, state[0])
        size = shared(np.asarray(size)) if plan.eager else size
        xp, time = namespace(size), length * plan.num_chains / size
        thin = xp.ceil(state[0] * xp.nan_to_num(time)).clip(LEAST, most).astype(np.int32) | 1
        return thin, (time > RESOLVED) & (thin < most)

    xp = np if plan.eager else jnp
    first = xp.ones((), np.int32), xp.ones((), bool)
    return iterate(lambda state: state[1], attempt, first, MOST)[0]
