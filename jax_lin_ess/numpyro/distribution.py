"""The constrained normal as a NumPyro distribution."""

from __future__ import annotations  # so that `help` shows short types

import copy
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jax_lin_ess import distribution as normal
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import is_concrete, on_device, surely
from jax_lin_ess.estimate import as_effort
from jax_lin_ess.expectations.expectation import expectation
from jax_lin_ess.interop.optional import require
from jax_lin_ess.mcmc import sample as sampling
from jax_lin_ess.numpyro import unprepared
from jax_lin_ess.numpyro.batch import (
    COVARIANCES,
    Batch,
    labelled,
    over,
    read_batch,
    warn_if_ambiguous,
)
from jax_lin_ess.numpyro.callers import may_run_with_other_arguments
from jax_lin_ess.numpyro.density import log_density
from jax_lin_ess.numpyro.fields import field_of, read_fields
from jax_lin_ess.numpyro.support import (
    LinearConstraints,
    MovingConstraints,
    RenewedConstraints,
    as_points,
)
from jax_lin_ess.prepare.arguments import Numbers, check_key, result_dtype
from jax_lin_ess.prepare.masks import open_masked_bounds
from jax_lin_ess.prepare.problem import CONSTRAINTS
from jax_lin_ess.probability import mass

_numpyro, _handlers, _primitives, _batch_util = (
    require(f"numpyro.{name}", "`jax_lin_ess.numpyro`", "numpyro")
    for name in ("distributions", "handlers", "primitives", "distributions.batch_util")
)

MOMENT_CHAINS, MOMENT_EFFORT = 64, 4
"""`mean` and `variance` take this many times `num_draws` draws."""


def _may_be_latent(*arguments: object) -> bool:
    """A JAX array may be, unless it is known and no site of a running model came before it."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    recorders = _handlers.trace, _handlers.replay
    after_a_site = any(h.trace for h in _primitives._PYRO_STACK if isinstance(h, recorders))
    return bool(arrays) and (after_a_site or not is_concrete(arrays))


class _KeepsSupport:
    """NumPyro's own wrappers would hide that a support moves."""

    batch_shape: tuple[int, ...]

    def expand(self, batch_shape: Sequence[int]) -> _KeepsSupport:
        return (
            self if tuple(batch_shape) == self.batch_shape else _Expanded(self, tuple(batch_shape))
        )

    def mask(self, mask: bool | jax.Array) -> _KeepsSupport:
        return self if mask is True else _Masked(self, mask)

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> _KeepsSupport:
        rank = (
            len(self.batch_shape)
            if reinterpreted_batch_ndims is None
            else reinterpreted_batch_ndims
        )
        return _Independent(self, rank) if rank else self


class _Expanded(_KeepsSupport, _numpyro.ExpandedDistribution):  # type: ignore[name-defined]
    pass


class _Masked(_KeepsSupport, _numpyro.MaskedDistribution):  # type: ignore[name-defined]
    pass


class _Independent(_numpyro.Independent):  # type: ignore[name-defined]
    to_event, mask = _KeepsSupport.to_event, _KeepsSupport.mask

    @property
    def support(self) -> LinearConstraints:
        base = self.base_dist.support
        return type(base)(base.batch, base.dtype, base.event_dim + self.reinterpreted_batch_ndims)


class ConstrainedNormal(_KeepsSupport, _numpyro.Distribution):  # type: ignore[name-defined]
    """A NumPyro distribution, for a prior or a likelihood.

    Any argument may be latent. Any may have leading batch axes, which broadcast.

    Args:
        mean: Shape `(..., n)`.
        cov: Shape `(..., n, n)`. A batch of variances is `(..., 1, n)`, or `(..., 1, 1)`.
        key: The fixed key of the normalising constant, and of `mean` and `variance`.
        num_draws: The effort for that constant, which a batch shares. Its error is multiplied by
            the number of observations, so a large data set needs more.
        validate_args: Warn of a known value outside the region.
        arguments: The other arguments of `constrained_normal`.

    Example:
        >>> from jax_lin_ess.numpyro import ConstrainedNormal
        >>> prior = ConstrainedNormal([0, 0], 1, lower=[[0, 0], [1, 1], [2, 2]])
        >>> prior.batch_shape, prior.event_shape
        ((3,), (2,))
    """

    has_rsample = True
    _batch: Batch
    pytree_data_fields = ("_batch",)
    pytree_aux_fields = ("num_draws", "_dtype", "_latent", "_generator")

    def __init__(
        self,
        mean: Numbers,
        cov: Numbers | None = None,
        *,
        key: jax.Array | None = None,
        num_draws: int = mass.DEFAULT_DRAWS,
        validate_args: bool | None = None,
        **arguments: Numbers | None,
    ) -> None:
        with jax.core.eval_context():
            key = jax.random.key(0) if key is None else key
            check_key(key)
            key_data = raw_key(key) if is_concrete(key) else None
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        self._generator = str(jax.random.key_impl(key)) if typed else None
        named = {"cov": cov, **arguments}
        if unknown := named.keys() - {*COVARIANCES, *CONSTRAINTS, "start"}:
            raise TypeError(f"`{min(unknown)}` is not an argument of `constrained_normal`.")
        named["lower"], named["upper"] = open_masked_bounds(named.get("lower"), named.get("upper"))
        self.num_draws = as_effort(num_draws)
        self._dtype = result_dtype(mean, named | {"start": None})
        warn_if_ambiguous(mean, named)
        given = mean, named, raw_key(key) if key_data is None else key_data
        batch = public(read_fields)(*given, self._dtype) or read_batch(*given)
        self._batch = labelled(batch, {"mean": mean, **named})
        constraints = [arguments.get(name) for name in CONSTRAINTS]
        self._latent = _may_be_latent(constraints), _may_be_latent(mean, named)
        public(unprepared.check)(self._batch, self._dtype)
        shapes = self._batch.shape, self._batch.problem.mean.shape[-1:]
        super().__init__(*shapes, validate_args=validate_args)

    @property
    def dist(self) -> normal.ConstrainedNormal:
        """The prepared problem, for a kernel such as `gibbs(dist)` under `HMCGibbs`."""
        dist = public(unprepared.prepared)(self._batch, self._dtype)
        assert self._batch.labels
        dist = normal.with_labels(dist, self._batch.labels.variables)
        with jax.core.eval_context():
            return on_device(dist)

    @property
    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(
            self._batch.key_data[(0,) * self._batch.rank], impl=self._generator
        )

    @property
    def support(self) -> LinearConstraints:
        constraints, anything = self._latent
        moves = constraints or (
            anything and surely(unprepared.is_singular(self._batch, self._dtype))
        )
        if moves:
            return MovingConstraints(self._batch, self._dtype)
        if may_run_with_other_arguments():
            return RenewedConstraints(self._batch, self._dtype)
        return LinearConstraints(self._batch, self._dtype)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Independent draws: the first of as many chains."""
        count, batch = math.prod(sample_shape), self._batch

        def draw(key_data: jax.Array, dist: normal.ConstrainedNormal) -> jax.Array:
            return sampling.sample(key_data, on_device(dist), 1, num_chains=max(count, 1))[
                :count, 0
            ]

        check_key(key)
        keys = jax.random.split(key, batch.shape) if batch.rank else key
        draws = over(draw, batch.rank, raw_key(keys), self.dist)
        return jnp.moveaxis(draws, -2, 0).reshape(self.shape(sample_shape))

    @public
    def log_prob(self, value: jax.Array) -> jax.Array:
        value = as_points("value", value, self._batch)
        if self._validate_args and is_concrete(self._batch, value):
            self._validate_sample(value)
        return jnp.asarray(log_density(self._batch, self._dtype, self.num_draws, value))

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        def one(key_data: jax.Array, dist: normal.ConstrainedNormal) -> tuple[jax.Array, jax.Array]:
            count = -(-MOMENT_EFFORT * self.num_draws // MOMENT_CHAINS)
            dist = on_device(dist)

            def powers(x: jax.Array) -> tuple[jax.Array, jax.Array]:
                return x - dist.start, (x - dist.start) ** 2

            first, second = expectation(
                key_data, dist, powers, count, num_chains=MOMENT_CHAINS
            ).value
            return dist.start + first, second - first**2

        return on_device(over(one, self._batch.rank, self._batch.key_data, self.dist))

    @property
    def mean(self) -> jax.Array:
        if self._batch.fields:
            return on_device(
                over(public(lambda b: field_of(b).reference), self._batch.rank, self._batch)
            )
        return self._moments()[0]

    @property
    def variance(self) -> jax.Array:
        return self._moments()[1]


@_batch_util.promote_batch_shape.register
def _with_stacked_axes(dist: ConstrainedNormal) -> ConstrainedNormal:
    """NumPyro's `scan` stacks the leaves, and then asks for the shape that they have."""
    dist = copy.copy(dist)
    _numpyro.Distribution.__init__(dist, dist._batch.shape, dist.event_shape)
    return dist
