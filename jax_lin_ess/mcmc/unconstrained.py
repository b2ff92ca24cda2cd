"""With no inequalities left, `z` is a standard normal and needs no chain."""

import jax.numpy as jnp

from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import normal
from jax_lin_ess.approximation.region import Region
from jax_lin_ess.mcmc.kernel import BATCHED_ROWS, Kernel, State, Transition


def bind(region: Region, platform: Platform) -> Transition:
    centre = region.centre
    return Transition(
        noise=lambda keys: (normal(keys, centre.size, centre.dtype),),
        move=lambda state, z: (State(z[0] - centre[None]), jnp.ones(len(state.a), bool)),
    )


UNCONSTRAINED = Kernel(
    "unconstrained", lambda region: region.standard, bind, batched_rows=BATCHED_ROWS
)
