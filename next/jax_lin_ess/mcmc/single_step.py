"""One step of one chain, from a point in the user's variables to another."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.mcmc.driver import free_draws
from jax_lin_ess.mcmc.kernel import Kernel, Target, pulled_inside
from jax_lin_ess.mcmc.random import START_STEP, Keys, chain_keys
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled


@compiled(num_static=1)
def single_step(
    kernel: Kernel, dist: Prepared, key: jax.Array, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the new point, and whether it differs. `x` must be in the region.

    The free part is drawn afresh. It is independent of the rest, so the step stays reversible.
    """
    kernel = UNCONSTRAINED if dist.fit is None else kernel
    target, keys = Target(kernel.frame(dist), dist.fit, None), chain_keys(key, 1)
    x = jnp.asarray(x, dist.dtype)
    position = dist.standard.coordinates(target.frame, (x - dist.point)[None])
    position = pulled_inside(target.frame, position)
    state = kernel.init(target, position, Keys(keys, jnp.array([START_STEP], np.uint32)), False)
    step_keys = Keys(keys, jnp.zeros(1, np.uint32))
    _, path, moved = kernel.bind(target)(state, step_keys, jnp.ones(1, bool))

    offset, moved = target.frame.basis @ path[0, 0], moved[0, 0]
    if dist.layout.has_free_part:
        offset, moved = offset + free_draws(dist, step_keys)[0, 0], jnp.array(True)
    new = jnp.where(moved, jnp.clip(dist.point + offset, dist.problem.lower, dist.problem.upper), x)
    is_good = dist.ok & jnp.isfinite(x).all()
    return jnp.where(is_good, new, np.nan), moved & is_good
