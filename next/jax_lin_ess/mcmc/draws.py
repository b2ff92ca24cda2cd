"""A run that keeps its draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.mcmc.driver import Block
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, run, settle_method
from jax_lin_ess.prepare.tracing import compiled, own_arithmetic


@functools.partial(jax.jit, donate_argnums=0)
@own_arithmetic
def _write(
    draws: jax.Array, block: Block, point: Array, bounds: tuple[Array, Array], is_good: Array
) -> jax.Array:
    """Store a block. What rounding has pushed past a bound is put back on it.

    Rows that are not draws are stored too, and the next block writes over them.
    """
    offsets = block.offsets
    size = min(len(offsets), draws.shape[1])
    # The window that is written must end within the run, so the last one starts early.
    start = jnp.minimum(block.first_draw, draws.shape[1] - size)
    row = jnp.arange(size, dtype=np.int32) + (start - block.first_draw)
    offsets = jnp.take(offsets, row, axis=0, mode="clip").swapaxes(0, 1)
    x = jnp.where(is_good[:, None, None], jnp.clip(point + offsets, *bounds), np.nan)
    x = jnp.where((row >= 0)[:, None], x, jax.lax.dynamic_slice_in_dim(draws, start, size, 1))
    return jax.lax.dynamic_update_slice_in_dim(draws, x, start, 1)


def _keep_draws(plan: Plan, inputs: Inputs) -> tuple[jax.Array, SampleInfo]:
    dist = inputs.dist
    bounds = dist.problem.lower, dist.problem.upper
    blank = jnp.zeros((plan.num_chains, plan.num_draws, len(dist.point)), dist.dtype)
    write = functools.partial(_write, point=dist.point, bounds=bounds, is_good=inputs.is_good)
    draws, info = run(plan, inputs, blank, write)
    if plan.mesh is not None:
        split = jax.NamedSharding(plan.mesh, jax.P(plan.mesh.axis_names))
        draws = jax.lax.with_sharding_constraint(draws, split)
    return draws, info


_as_one_program = compiled(num_static=1)(_keep_draws)


def keep_draws(plan: Plan, inputs: Inputs) -> tuple[jax.Array, SampleInfo]:
    """Return the draws, of shape `(chains, draws, n)`. `inputs` must have no tangents."""
    if plan.is_eager:
        return _keep_draws(plan, inputs)
    return _as_one_program(settle_method(plan, inputs), inputs)
