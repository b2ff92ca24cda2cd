"""`sample`."""

from __future__ import annotations  # so that `help` shows short types

import functools
from typing import Literal, overload

import jax
from jax.sharding import Mesh

from jax_lin_ess.api.arrays import Numbers
from jax_lin_ess.api.distribution import ConstrainedNormal
from jax_lin_ess.api.memory import check_chains
from jax_lin_ess.api.options import read_request
from jax_lin_ess.api.placement import public
from jax_lin_ess.api.warnings import deliver
from jax_lin_ess.expectations.pathwise import with_tangents
from jax_lin_ess.mcmc.choice import Method
from jax_lin_ess.mcmc.draws import keep_draws
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.prepare.tracing import is_known, without_tangents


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
    loss. That derivative is right on average, and is not the slope of the draws for a fixed key.
    Outside `jit` and `vmap`, chains that are seen not to have mixed give a `MixingWarning`.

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
        progress: Show a progress bar. It has no effect under `jit` or `vmap`, or with a `mesh`.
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
    check_chains(plan, inputs.dist, keeps_draws=True)
    draws, info = keep_draws(plan, without_tangents(inputs))
    if not is_known(inputs.dist.problem):
        draws = with_tangents(inputs.dist, inputs.key, draws)
    return deliver(plan, draws, info, inputs.dist.dtype)
