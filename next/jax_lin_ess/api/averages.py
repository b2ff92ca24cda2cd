"""`expectation` and `moments`."""

from __future__ import annotations  # so that `help` shows short types

import math
from collections.abc import Callable
from typing import Literal, TypeVar, Unpack, overload

import jax

from jax_lin_ess.api.distribution import ConstrainedNormal
from jax_lin_ess.api.memory import check_chains, check_covariances
from jax_lin_ess.api.options import Options, read_request
from jax_lin_ess.api.placement import public
from jax_lin_ess.api.warnings import deliver
from jax_lin_ess.expectations.batches import Batching
from jax_lin_ess.expectations.statistics import mean_and_covariance, mean_of
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.results import Estimate, Moments

T = TypeVar("T")


@overload
def expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    f: Callable[[jax.Array], T],
    num_draws: int,
    *,
    return_info: Literal[False] = False,
    **sample_options: Unpack[Options],
) -> Estimate[T]: ...


@overload
def expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    f: Callable[[jax.Array], T],
    num_draws: int,
    *,
    return_info: Literal[True],
    **sample_options: Unpack[Options],
) -> tuple[Estimate[T], SampleInfo]: ...


@overload
def expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    f: Callable[[jax.Array], T],
    num_draws: int,
    *,
    return_info: bool,
    **sample_options: Unpack[Options],
) -> Estimate[T] | tuple[Estimate[T], SampleInfo]: ...


@public
def expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    f: Callable[[jax.Array], T],
    num_draws: int,
    *,
    return_info: bool = False,
    **sample_options: Unpack[Options],
) -> Estimate[T] | tuple[Estimate[T], SampleInfo]:
    """Estimate the mean of `f(x)`, without keeping the draws.

    The value is differentiable in the arguments of `constrained_normal`, even where `f` jumps in
    `x`. It is also differentiable in parameters that `f` closes over, if `f` is continuous in
    them. If a parameter is seen to move a jump, as `t` does in `x > t`, its derivative raises a
    `ValueError`, or under `jit` is NaN.

    The standard error comes from the means of batches of draws. R-hat is that of `x`.

    Args:
        key: A JAX random key.
        dist: From `constrained_normal`.
        f: A JAX function from one point, of shape `(n,)`, to an array or a pytree.
        num_draws: The draws of each chain.
        return_info: Return `(result, info)`, as `sample` does.
        sample_options: `num_chains`, `method`, `warmup`, `thin`, `init`, `progress` and `mesh`,
            as in `sample`.

    Returns:
        An `Estimate`. Both of its parts have the structure and the shapes of `f(x)`.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> chance = le.expectation(jax.random.key(0), dist, lambda x: x[0] > 0, 2000)
        >>> print(abs(chance.value - 0.75) < 5 * chance.standard_error)
        True
    """
    if not callable(f):
        raise TypeError(
            f"`f` must be a function of one point; got {type(f).__name__}. It comes before "
            "`num_draws`."
        )
    plan, inputs = read_request(key, dist, num_draws, return_info=return_info, **sample_options)
    check_chains(plan, inputs.dist, keeps_draws=False)
    return deliver(plan, *mean_of(f, plan, inputs), inputs.dist.dtype)


@overload
def moments(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    return_info: Literal[False] = False,
    **sample_options: Unpack[Options],
) -> Moments: ...


@overload
def moments(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    return_info: Literal[True],
    **sample_options: Unpack[Options],
) -> tuple[Moments, SampleInfo]: ...


@overload
def moments(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    return_info: bool,
    **sample_options: Unpack[Options],
) -> Moments | tuple[Moments, SampleInfo]: ...


@public
def moments(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    return_info: bool = False,
    **sample_options: Unpack[Options],
) -> Moments | tuple[Moments, SampleInfo]:
    """Estimate the mean and the covariance, without keeping the draws.

    Both are differentiable in the arguments of `constrained_normal`.

    Args:
        key: A JAX random key.
        dist: From `constrained_normal`.
        num_draws: The draws of each chain.
        return_info: Return `(result, info)`, as `sample` does.
        sample_options: `num_chains`, `method`, `warmup`, `thin`, `init`, `progress` and `mesh`,
            as in `sample`.

    Returns:
        `Moments(mean, cov)`: an `Estimate` of shape `(n,)`, and one of shape `(n, n)`.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> mean, cov = le.moments(jax.random.key(0), dist, 2000)
        >>> print(f"{mean.value[0] - mean.value[1]:.1f}", cov.value.shape)
        1.1 (2, 2)
    """
    plan, inputs = read_request(key, dist, num_draws, return_info=return_info, **sample_options)
    check_chains(plan, inputs.dist, keeps_draws=False)
    check_covariances(plan, inputs.dist, math.prod(Batching.of(plan).shape))
    return deliver(plan, *mean_and_covariance(plan, inputs), inputs.dist.dtype)
