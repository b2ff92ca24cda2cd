"""With no inequalities left, `z` is a standard normal and needs no chain."""

import jax.numpy as jnp

from jax_lin_ess.fitting.region import Region
from jax_lin_ess.kernels.base import Kernel, State, Transition
from jax_lin_ess.numerics.random import normal


def bind(region: Region) -> Transition:
    centre = region.centre
    return Transition(
        noise=lambda keys: (normal(keys, centre.size, centre.dtype),),
        move=lambda state, z: (State(z[0] - centre[None]), jnp.ones(len(state.a), bool)),
    )


UNCONSTRAINED = Kernel("independent", lambda region: region.standard, bind, batches_noise=True)
