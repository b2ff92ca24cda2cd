"""`expectation`: the average of the user's function, summed as the draws pass."""

from __future__ import annotations  # so that `help` shows short types

import functools
from collections.abc import Callable
from typing import Literal, TypeVar, Unpack, overload

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import Array
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess.distribution import ConstrainedNormal, unwrap_any
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.expectations.average import Averaged, average
from jax_lin_ess.expectations.jumps import jump_terms
from jax_lin_ess.expectations.traced_function import Formula, trace
from jax_lin_ess.mcmc.batch_means import Batches, Setting
from jax_lin_ess.mcmc.diagnostics import SampleInfo
from jax_lin_ess.mcmc.options import Options, deliver, read_request
from jax_lin_ess.mcmc.run import Inputs
from jax_lin_ess.prepare.arguments import check_key
from jax_lin_ess.prepare.perturbation import Effect

T = TypeVar("T")

MOST_FUNCTIONS = 16
"""The compiled programs of so many recent functions are kept."""


class _Function(Averaged):
    def __init__(self, formula: Formula) -> None:
        super().__init__()
        self.formula, self.pure = formula, not formula.jaxpr.effects

    def _at(self, setting: Setting, offset: jax.Array) -> list[jax.Array]:
        x = setting.reference + offset
        x = x + jax.lax.stop_gradient(jnp.clip(x, *setting.bounds) - x)
        values = self.formula(setting.constants, x)
        return [
            jnp.asarray(v).astype(like.dtype)
            for v, like in zip(values, self.shapes(x), strict=True)
        ]

    def shapes(self, reference: jax.Array) -> list[jax.ShapeDtypeStruct]:
        return [
            jax.ShapeDtypeStruct(like.shape, jnp.promote_types(like.dtype, reference.dtype))
            for like in self.formula.outputs
        ]

    def baselines(self, setting: Setting) -> list[jax.Array]:
        values = self._at(jax.lax.stop_gradient(setting), jnp.zeros_like(setting.reference))
        return [jnp.where(jnp.isfinite(value), value, 0) for value in values]

    def total(self, setting: Setting, offsets: jax.Array, weights: jax.Array) -> list[jax.Array]:
        values = jax.vmap(self._at, (None, 0))(setting, offsets)
        return [
            jnp.tensordot(weights.astype(value.dtype), value - baseline[None], 1)
            for value, baseline in zip(values, self.baselines(setting), strict=True)
        ]

    def values(self, means: list[Array], batches: Batches) -> list[Array]:
        return [mean + baseline for mean, baseline in zip(means, batches.baselines, strict=True)]

    def errors(self, batches: Batches) -> list[Array]:
        return [batches.standard_error(total) for total in batches.totals]

    def jumps(self, inputs: Inputs, offsets: jax.Array, effect: Effect) -> list[list[jax.Array]]:
        f = functools.partial(self._at, inputs.setting())
        return jump_terms(inputs.dist, f, inputs.key, offsets, effect)


_function = functools.lru_cache(MOST_FUNCTIONS)(_Function)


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
    them.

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
        raise ValueError(f"`f` must be a function of one point; got {type(f).__name__}.")
    # `f` is the caller's code, so it is traced under the caller's settings.
    start = unwrap_any(dist).start
    check_key(key)
    formula, constants, structure = trace(
        f, start, (raw_key(key), dist, sample_options.get("init"))
    )
    return _expectation(
        key, dist, formula, constants, structure, num_draws, return_info, **sample_options
    )


@public
def _expectation(
    key: jax.Array,
    dist: ConstrainedNormal,
    formula: Formula,
    constants: list[jax.Array],
    structure: jax.tree_util.PyTreeDef,
    num_draws: int,
    return_info: bool,
    **options: Unpack[Options],
) -> Estimate[T] | tuple[Estimate[T], SampleInfo]:
    plan, inputs = read_request(key, dist, num_draws, return_info=return_info, **options)
    leaves, info = average(plan, _function(formula), inputs._replace(constants=constants))
    return deliver(plan, Estimate(*map(structure.unflatten, leaves)), info)
