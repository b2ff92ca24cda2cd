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
    """Store a block. What rounding has pushed past a bound is put back on it."""
    x = jnp.where(is_good[:, None, None], jnp.clip(point + block.offsets, *bounds), np.nan)
    place = jnp.arange(x.shape[1], dtype=np.int32)
    index = jnp.where(place < block.num_draws, block.first_draw + place, draws.shape[1])
    return draws.at[:, index].set(x, mode="drop")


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
