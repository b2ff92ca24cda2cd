"""`sample`: draws as an array, with a pathwise derivative."""

import dataclasses
import functools
from typing import Literal, TypeAlias, overload

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jax_lin_ess._numerics.arrays import own_arithmetic
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.random import Keys, Stream, chain_keys, key_words, uniform
from jax_lin_ess.distribution import ConstrainedNormal
from jax_lin_ess.expectations.pathwise import draw_tangents
from jax_lin_ess.mcmc.choice import Method
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.mcmc.options import check_memory, deliver, read_request
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, run
from jax_lin_ess.prepare.arguments import Numbers
from jax_lin_ess.prepare.perturbation import no_tangent, read_tangent
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.routes import densified, fitted
from jax_lin_ess.sparse.derivatives import conditional_effect
from jax_lin_ess.sparse.sites import Sites
from jax_lin_ess.sparse.sweeps import EXACT


@overload
def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    return_info: Literal[False] = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> jax.Array: ...


@overload
def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    return_info: Literal[True],
    progress: bool = False,
    mesh: Mesh | None = None,
) -> tuple[jax.Array, SampleInfo]: ...


@overload
def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    return_info: bool,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> jax.Array | tuple[jax.Array, SampleInfo]: ...


@functools.partial(public, returns_chains=True)
def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    return_info: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> jax.Array | tuple[jax.Array, SampleInfo]:
    """Draw from `dist`: an array of shape `(num_chains, num_draws, n)`.

    Args:
        method: "auto", "gibbs", "guided", "hmc", "lin_ess", the paper's transition, or
            "independent", which is exact rejection. A problem without inequalities gets independent
            draws, whatever the method.
        warmup: Steps to discard. By default the kernel that "auto" takes brings the chains to
            equilibrium, unless each chain has its own `init`.
        thin: Keep every `thin`-th step. "auto" thins until the draws are nearly independent.
        init: A position for each chain, such as `draws[:, -1]`, or one for all.
        return_info: Return `(draws, info)`, with `method`, `r_hat`, `ess` and `moved`.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        mesh: Spread the chains over these devices, whose number must divide `num_chains`.

    The draws are differentiable with respect to the arguments of `constrained_normal`, for any
    continuous loss. Outside `jit`, chains that have not mixed raise `MixingWarning`.
    """
    plan, inputs = read_request(
        key,
        dist,
        num_draws,
        num_chains=num_chains,
        method=method,
        warmup=warmup,
        thin=thin,
        init=init,
        return_info=return_info,
        progress=progress,
        mesh=mesh,
    )
    plan = plan._replace(keep_draws=True)
    check_memory(inputs.dist, plan)
    if plan.best is EXACT and not (plan.mesh or plan.diagnose or plan.progress):
        return _exact_draws((plan.num_chains, plan.num_draws), inputs)
    return deliver(plan, *_draw(plan, inputs))


@functools.partial(jax.jit, static_argnums=0)
@own_arithmetic
def _exact_draws(shape: tuple[int, int], inputs: Inputs) -> jax.Array:
    """Those that the chains would give, in one pass."""
    sites, chains = inputs.dist.region, chain_keys(key_words(inputs.key), shape[0], Stream.STEPS)
    assert isinstance(sites, Sites)
    each, keys = (
        sites.conditionals(sites.anchor),
        Keys(chains, jnp.arange(shape[1], dtype=jnp.uint32)),
    )
    u = stage(uniform(keys, sites.width, sites.anchor.dtype).swapaxes(0, 1))
    x = each.mode + each.offset_at(u)
    x = x + jax.lax.stop_gradient(sites.problem.clip(x) - x)
    return jnp.where(inputs.good.reshape(-1, 1, 1), x, jnp.nan)


_Drawn: TypeAlias = tuple[jax.Array, SampleInfo | None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _draw(plan: Plan, inputs: Inputs) -> _Drawn:
    draws, _, info = run(plan, None, inputs)
    assert draws is not None
    return draws, info


@own_arithmetic
def _draw_jvp(plan: Plan, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[_Drawn, _Drawn]:
    (inputs,) = first_order_only(primals)
    (draws, info), dist = _draw(plan, inputs), inputs.dist
    change = read_tangent(dist, tangents[0].dist)
    if isinstance(dist, Prepared):
        tangent = draw_tangents(dist if plan.fitted else fitted(dist), change, inputs.key, draws)
    elif dist.graph:
        dense = densified(dist, "The derivative of a sparse problem's draws")
        fixed = "A", *(["spread"] if dist.problem.form == "precision" else [])
        still = change.problem.replacing(
            {name: jnp.zeros_like(getattr(dense.problem, name)) for name in fixed}
        )
        tangent = draw_tangents(
            dense, dataclasses.replace(change, problem=still), inputs.key, draws
        )
    else:
        offsets = draws.reshape(-1, dist.num_variables) - dist.anchor
        velocity = conditional_effect(dist.region, change.problem, offsets).carried
        assert velocity is not None
        tangent = velocity.reshape(draws.shape)
    return (draws, info), (tangent, no_tangent(info))


_draw.defjvp(_draw_jvp, symbolic_zeros=True)
