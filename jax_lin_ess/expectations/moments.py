"""`moments`: the mean and the covariance, summed as the draws pass."""

from __future__ import annotations  # so that `help` shows short types

from typing import Literal, NamedTuple, Unpack, overload

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array
from jax_lin_ess._numerics.devices import public
from jax_lin_ess.distribution import ConstrainedNormal
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.expectations.average import Averaged, average
from jax_lin_ess.mcmc.batch_means import Batches, Setting
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.mcmc.options import Options, check_covariances, deliver, read_request
from jax_lin_ess.sparse.problem import Structured


class Moments(NamedTuple):
    """The result of `moments`, a named tuple.

    Attributes:
        mean: An `Estimate` of shape `(n,)`.
        cov: An `Estimate` of shape `(n, n)`.
    """

    mean: Estimate[jax.Array]
    cov: Estimate[jax.Array]


class _TwoMoments(Averaged):
    """About the reference point."""

    def shapes(self, reference: jax.Array) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(reference.shape * order, reference.dtype) for order in (1, 2)]

    def baselines(self, setting: Setting) -> list[jax.Array]:
        return [setting.reference, jnp.zeros(setting.reference.shape * 2, setting.reference.dtype)]

    def total(self, setting: Setting, offsets: jax.Array, weights: jax.Array) -> list[jax.Array]:
        return [weights @ offsets, (weights[:, None] * offsets).T @ offsets]

    def values(self, means: list[Array], batches: Batches) -> list[Array]:
        (first, second), count = means, batches.counts.sum()
        cov = (second + second.T) / 2 - first[:, None] * first[None]
        return [batches.baselines[0] + first, cov * (count / (count - 1))]

    def errors(self, batches: Batches) -> list[Array]:
        firsts, seconds = batches.totals
        cross = firsts[..., None] * batches.means()[0][None, None, None]
        return [batches.standard_error(firsts), batches.standard_error(seconds - cross - cross.mT)]


_TWO_MOMENTS = _TwoMoments()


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
    if isinstance(inputs.dist, Structured):
        inputs.dist.check_dense("The covariance of `moments`")
    check_covariances(inputs.dist, plan)
    (values, errors), info = average(plan, _TWO_MOMENTS, inputs)
    return deliver(plan, Moments(*map(Estimate, values, errors)), info)
