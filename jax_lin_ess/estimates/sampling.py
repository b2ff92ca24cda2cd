"""`sample`: draws as an array, with a pathwise derivative."""

import functools
from typing import Literal, TypeAlias, overload

import jax
from jax.sharding import Mesh

from jax_lin_ess.chains.diagnostics import SampleInfo
from jax_lin_ess.chains.plan import Plan
from jax_lin_ess.chains.request import check_memory, deliver, read_request
from jax_lin_ess.chains.run import Inputs, run
from jax_lin_ess.derivatives.pathwise import draw_tangents
from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import no_tangent, read_tangent
from jax_lin_ess.distribution.normal import ConstrainedNormal
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.kernels.choice import Method
from jax_lin_ess.numerics.arrays import own_arithmetic
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.problem.reading import Numbers


@overload
def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int = 1,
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
    thin: int = 1,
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
    thin: int = 1,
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
    thin: int = 1,
    init: Numbers | None = None,
    return_info: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> jax.Array | tuple[jax.Array, SampleInfo]:
    """Draw from `dist`: an array of shape `(num_chains, num_draws, n)`.

    Args:
        method: "auto", "gibbs", "guided", "hmc", or "lin_ess", the paper's transition. A problem
            without inequalities gets independent draws, whatever the method.
        warmup: Steps to discard. By default the kernel that "auto" takes brings the chains to
            equilibrium, unless each chain has its own `init`.
        thin: Keep every `thin`-th step.
        init: A position for each chain, such as `draws[:, -1]`, or one for all.
        return_info: Return `(draws, info)`, with `info.method`, `info.r_hat` and `info.moved`.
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
    return deliver(plan, *_draw(plan, inputs))


_Drawn: TypeAlias = tuple[jax.Array, SampleInfo | None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _draw(plan: Plan, inputs: Inputs) -> _Drawn:
    draws, _, info = run(plan, None, inputs)
    assert draws is not None
    return draws, info


@own_arithmetic
def _draw_jvp(plan: Plan, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[_Drawn, _Drawn]:
    (inputs,) = first_order_only(primals)
    (draws, info), dist = _draw(plan, inputs), inputs.dist if plan.fitted else fitted(inputs.dist)
    tangent = draw_tangents(dist, read_tangent(dist, tangents[0].dist), inputs.key, draws)
    return (draws, info), (tangent, no_tangent(info))


_draw.defjvp(_draw_jvp, symbolic_zeros=True)
