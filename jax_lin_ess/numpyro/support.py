"""The region as a NumPyro constraint, and its bijector.

NumPyro makes a bijector in the model's first trace, where a latent value looks like any other. It
makes one anew for each draw only if the support is an interval or a half-line with array bounds,
and its auto guides never do. So a region that may move, with a latent value or with the model's
arguments, poses as a half-line. The routes that would still use the first bijector are refused, or
get a warning, once it is seen to move.
"""

import warnings
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.autodiff import not_differentiable
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.provenance import folded
from jax_lin_ess._numerics.tracing import cast, fetched, is_concrete, surely
from jax_lin_ess.interop.optional import require
from jax_lin_ess.numpyro import bijection
from jax_lin_ess.numpyro.batch import Batch
from jax_lin_ess.numpyro.callers import (
    AUTO_GUIDE,
    FROZEN_STEPS,
    GIBBS_BLOCK,
    GIBBS_STEP,
    INDEPENDENT,
    STEP_WITH_JITTED_ARGUMENTS,
    WITHOUT_GRADIENTS,
    is_running,
    is_running_with_arguments,
)
from jax_lin_ess.numpyro.charts import with_bijection
from jax_lin_ess.numpyro.unprepared import constraints_only, in_support, is_singular
from jax_lin_ess.prepare.arguments import Numbers, as_array
from jax_lin_ess.prepare.labels import has_labels, in_order

_Flattened: TypeAlias = tuple[tuple[object, ...], tuple[tuple[str, ...], dict[str, object]]]

_numpyro = require("numpyro.distributions", "`jax_lin_ess.numpyro`", "numpyro")

STALE_ROUTES = {
    AUTO_GUIDE: (
        "an auto guide would keep its first shape. Use NUTS or a guide of your own, or sample "
        "under fixed constraints and move the result, as in `x = bound + excess`"
    ),
    INDEPENDENT: (
        "`Independent` would keep its first shape. Call `.to_event` on the `ConstrainedNormal` "
        "itself, or on its `.expand` or `.mask`"
    ),
}


def as_points(name: str, x: Numbers, batch: Batch) -> jax.Array:
    if batch.labels and has_labels(x):
        # Every member has the same labels, even after NumPyro's `scan` has stacked them.
        x = in_order(name, x, *(fetched(kept)[(0,) * batch.rank] for kept in batch.labels))
    x, n = as_array(name, x), batch.problem.mean.shape[-1]
    if x.shape[-1:] != (n,):
        raise ValueError(
            f"`{name}` has shape {x.shape}, but there are {n} variables. Pass (..., {n})."
        )
    return x


class LinearConstraints(_numpyro.constraints.Constraint):  # type: ignore[name-defined]
    def __init__(self, batch: Batch, dtype: np.dtype, event_dim: int = 1) -> None:
        self.batch, self.dtype, self.event_dim = batch, dtype, event_dim

    def event_axes(self) -> tuple[int, ...]:
        """Of a value for each point, those that belong to one event."""
        return tuple(range(1 - self.event_dim, 0))

    @public
    def __call__(self, x: jax.Array) -> jax.Array:
        inside = in_support(self.batch, self.dtype, as_points("value", x, self.batch))
        return inside.all(self.event_axes())

    def __repr__(self) -> str:
        return "LinearConstraints()"

    def defined_by(self) -> object:
        """The arrays that the region depends on."""
        batch, singular = self.batch, surely(is_singular(self.batch, self.dtype))
        problem = batch.problem if singular else constraints_only(batch.problem)
        return problem, batch.fields and batch.fields.plane.C

    def eq(self, other: object, static: bool = False) -> bool | jax.Array:
        """Of the arrays, which a `static` comparison takes as equal only if it can tell."""
        if not isinstance(other, LinearConstraints) or other.event_dim != self.event_dim:
            return False
        if other.batch is self.batch:
            return True
        both = self.defined_by(), other.defined_by()
        (ours, theirs), forms = map(jax.tree.leaves, both), {*map(jax.tree.structure, both)}
        if len(forms) > 1 or [*map(np.shape, ours)] != [*map(np.shape, theirs)]:
            return False
        pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if a is not b]
        if is_concrete(pairs):
            return all(np.array_equal(*map(self.dtype.type, pair)) for pair in pairs)
        return (
            not static
            and jnp.stack([jnp.array_equal(*cast(pair, self.dtype)) for pair in pairs]).all()
        )

    def feasible_like(self, prototype: jax.Array) -> jax.Array:
        return Onto(self)(jnp.zeros(jnp.shape(prototype), self.dtype))

    def tree_flatten(self) -> _Flattened:
        return (self.batch,), (("batch",), {"dtype": self.dtype, "event_dim": self.event_dim})


class RenewedConstraints(LinearConstraints, _numpyro.constraints.greater_than):  # type: ignore[name-defined]
    """A region whose bijector NumPyro makes anew, by running the model again for each draw."""

    lower_bound = np.array(-np.inf)


class MovingConstraints(RenewedConstraints):
    """A region that may depend on a latent value."""


class Onto(_numpyro.transforms.Transform):  # type: ignore[name-defined]
    def __init__(self, region: LinearConstraints) -> None:
        self.region = LinearConstraints(region.batch, region.dtype, region.event_dim)

    @property
    def domain(self) -> object:
        real, rank = _numpyro.constraints.real_vector, self.region.event_dim - 1
        return _numpyro.constraints.independent(real, rank) if rank else real

    @property
    def codomain(self) -> LinearConstraints:
        return self.region

    @public
    def _apply(self, function: bijection.Applied, x: jax.Array) -> jax.Array:
        batch = self.region.batch
        return jnp.asarray(
            with_bijection(function, batch, self.region.dtype, as_points("x", x, batch))
        )

    def __call__(self, u: jax.Array) -> jax.Array:
        return self._apply(lambda *given: bijection.forward(*given)[0], u)

    def _inverse(self, x: jax.Array) -> jax.Array:
        return self._apply(bijection.inverse, x)

    def log_abs_det_jacobian(
        self, u: jax.Array, x: jax.Array, intermediates: None = None
    ) -> jax.Array:
        each = self._apply(lambda *given: bijection.forward(*given)[1], u)
        return each.sum(self.region.event_axes())

    def eq(self, other: object, static: bool = False) -> bool | jax.Array:
        return isinstance(other, Onto) and self.region.eq(other.region, static)

    def tree_flatten(self) -> _Flattened:
        return (self.region,), (("region",), {})


def _warn_if_kept_for_later_runs(region: LinearConstraints) -> None:
    """A later run reuses the compiled program and calls no Python, so only the first can warn."""
    if not is_running(STEP_WITH_JITTED_ARGUMENTS):
        return
    from_arguments = isinstance(region, MovingConstraints) and not is_concrete(
        jax.tree.map(folded, region.defined_by())
    )
    remedy = "Leave `jit_model_args` off."
    if any(map(is_running_with_arguments, FROZEN_STEPS)):
        keeper = "this kernel"
    elif from_arguments and is_running(GIBBS_STEP):
        keeper = "a Gibbs kernel"
    elif from_arguments and is_running(INDEPENDENT):
        keeper, remedy = "`Independent`", "Call `.to_event` on the `ConstrainedNormal` instead."
    else:
        return
    warnings.warn(
        f"With `jit_model_args=True`, {keeper} keeps the region that a `ConstrainedNormal` has in "
        f"the first run, so a later run with other constraints would be wrong. {remedy}",
        stacklevel=2,
    )


def _bijector(region: LinearConstraints) -> Onto:
    if isinstance(region, MovingConstraints) and {*map(is_running, GIBBS_BLOCK)} == {True}:
        raise ValueError(
            "The constraints of this `ConstrainedNormal` may be latent, which the NUTS block of a "
            "Gibbs kernel cannot follow. If they are fixed, pass NumPy arrays, lists or numbers. "
            "If not, sample under fixed ones and move the result, as in `x = bound + excess`."
        )
    for route in filter(is_running, STALE_ROUTES):
        message = f"The support of this `ConstrainedNormal` is latent, and {STALE_ROUTES[route]}."
        not_differentiable(shape := region.defined_by(), message)
        moves = isinstance(region, MovingConstraints) and any(map(is_running, WITHOUT_GRADIENTS))
        if moves and not is_concrete(jax.tree.map(folded, shape)):
            raise TypeError(message)
    _warn_if_kept_for_later_runs(region)
    return Onto(region)


_numpyro.transforms.biject_to.register(LinearConstraints, _bijector)
_numpyro.transforms.biject_to.register(RenewedConstraints, _bijector)
_numpyro.transforms.biject_to.register(MovingConstraints, _bijector)
