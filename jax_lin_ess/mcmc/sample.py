"""`sample`: draws as an array, with a pathwise derivative."""

from __future__ import annotations  # so that `help` shows short types

import functools
from typing import Literal, TypeAlias, overload

import jax
from jax.sharding import Mesh

from jax_lin_ess._numerics.arrays import own_arithmetic
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.tracing import is_concrete
from jax_lin_ess.distribution import ConstrainedNormal
from jax_lin_ess.expectations.pathwise import draw_tangents
from jax_lin_ess.mcmc.choice import Method
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.mcmc.options import check_memory, deliver, read_request
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.run import Inputs, run
from jax_lin_ess.prepare.arguments import Numbers
from jax_lin_ess.prepare.perturbation import no_tangent, read_tangent
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.sparse.prepare import as_dense
from jax_lin_ess.sparse.problem import Sparse
from jax_lin_ess.sparse.sweeps import INVERSION, exact_draws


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
    """Draw from a constrained normal.

    The draws are differentiable in the arguments of `constrained_normal`, for any continuous
    loss. Outside `jit`, chains that have not mixed give a `MixingWarning`.

    Args:
        key: A JAX random key. The same key and `dist` give the same draws.
        dist: From `constrained_normal`.
        num_draws: The draws to keep from each chain.
        num_chains: The number of independent chains.
        method: `"auto"`, `"gibbs"`, `"guided"`, `"hmc"`, `"lin_ess"`, or `"independent"` for
            exact draws. A problem without inequalities always gets independent draws.
        warmup: Steps to discard. By default the library chooses, and takes none if each chain
            has its own `init`.
        thin: Keep every `thin`-th step. `"auto"` thins until the draws are nearly independent.
        init: Where the chains start. Shape `(num_chains, n)`, such as `draws[:, -1]`, or `(n,)`.
        return_info: Return `(draws, info)`. `info.r_hat` is the worst split R-hat, `info.ess` the
            least effective sample size, and `info.moved` the share of steps that moved.
            `info.method` names the sampler, and must be read outside `jit`.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        mesh: A `jax.sharding.Mesh` to spread the chains over. Its size must divide `num_chains`.

    Returns:
        An array of shape `(num_chains, num_draws, n)`.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> draws = le.sample(jax.random.key(0), dist, 1000)
        >>> print(draws.shape, (draws[..., 0] >= draws[..., 1]).all())
        (4, 1000, 2) True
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
    if plan.kernel is INVERSION and not (plan.mesh or plan.diagnose or plan.progress):
        assert isinstance(inputs.dist, Sparse)
        return exact_draws((plan.num_chains, plan.num_draws), inputs.dist, inputs.key, inputs.good)
    # A rule takes over a millisecond to call, and known values have no derivative.
    return deliver(plan, *(_draw if is_concrete(inputs) else _draw_with_rule)(plan, inputs))


_Drawn: TypeAlias = tuple[jax.Array, SampleInfo | None]


def _draw(plan: Plan, inputs: Inputs) -> _Drawn:
    draws, _, info = run(plan, None, inputs)
    assert draws is not None
    return draws, info


@own_arithmetic
def _draw_jvp(plan: Plan, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[_Drawn, _Drawn]:
    (inputs,) = first_order_only(primals)
    (draws, info), dist = _draw_with_rule(plan, inputs), inputs.dist
    change = read_tangent(dist, tangents[0].dist)
    tangent = draw_tangents(
        dist if plan.fitted else fitted(as_dense(dist)), change, inputs.key, draws
    )
    return (draws, info), (tangent, no_tangent(info))


_draw_with_rule = jax.custom_jvp(_draw, nondiff_argnums=(0,))
_draw_with_rule.defjvp(_draw_jvp, symbolic_zeros=True)
