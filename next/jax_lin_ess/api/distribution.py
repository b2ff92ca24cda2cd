"""`constrained_normal`, and the object that it returns."""

from __future__ import annotations  # so that `help` shows short types

import dataclasses

import jax
import numpy as np

from jax_lin_ess.api.arrays import Numbers, as_point, check_entries, result_dtype
from jax_lin_ess.api.checksum import checksum
from jax_lin_ess.api.label_order import more_telling
from jax_lin_ess.api.labels import check_kept_labels, check_labels, labels_to_keep
from jax_lin_ess.api.masks import fill_masked
from jax_lin_ess.api.placement import public
from jax_lin_ess.api.points import checked_points
from jax_lin_ess.api.reading import read_problem, rounding_of
from jax_lin_ess.api.summary import summarise
from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.prepare import routes
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import as_jax, is_known, on_host, without_tangents


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConstrainedNormal:
    """A prepared problem. Make one with `constrained_normal`, and print it for a summary.

    It is an immutable pytree, so it can be an argument of a jitted function. Its leaves are not
    parameters. Once an optimiser has changed its arrays by more than a float32 rounding, it is
    refused, or under `jit` is `INVALID`.
    """

    _prepared: Prepared
    _start: jax.Array
    _checksum: jax.Array  # of the problem's arrays, as they were prepared
    _labels: jax.Array  # checksums of the variables' pandas labels, or zeros

    @property
    def status(self) -> jax.Array:
        """A `Status` code."""
        return as_jax(self._prepared.require(_is_intact(self), otherwise=Status.INVALID).status)

    @property
    def ok(self) -> jax.Array:
        """Whether there is something to sample: the status is `OK` or `POINT`."""
        return as_jax(on_host(self.status) <= int(Status.POINT))

    @property
    def start(self) -> jax.Array:
        """A point of the region: the one given, or one in the bulk. It has no derivative,
        and means nothing unless the status is good."""
        return self._start

    @property
    def dimension(self) -> jax.Array:
        """The dimension of the support. It is 0 for a point."""
        return as_jax(self._prepared.standard.dimension)

    @public
    def with_mean(self, mean: Numbers, start: Numbers | None = None) -> ConstrainedNormal:
        """The same covariance and constraints around another mean.

        It costs a few matrix-vector products, and under `jit` it never leaves the device. So it
        suits the body of a `lax.scan`. `sample` then fits its samplers to the new mean, unless it
        is given `init` and needs no default warm-up.

        Args:
            mean: Shape `(n,)`, or one number.
            start: Shape `(n,)`, a point of the region, such as the position of a chain. It
                becomes the new `start`. To start the chains of `sample` there, use its `init`.

        Returns:
            A new `ConstrainedNormal`.

        Example:
            >>> import jax_lin_ess as le
            >>> dist = le.constrained_normal([0, 0], 1, upper=1)
            >>> print(le.mode(dist.with_mean([3, 0.5])).round(3))
            [1.  0.5]
        """
        prepared = unwrap(self)
        labels: Array = on_host(self._labels)
        n = prepared.problem.num_variables
        if axes := check_labels({"mean": mean, "start": start}, n):
            mean = check_kept_labels("mean", mean, labels)
            start = None if start is None else check_kept_labels("start", start, labels)
            labels = more_telling(labels, labels_to_keep(axes, n))
        mean = as_point("mean", mean, n, broadcast=True)
        check_entries({"mean": mean})
        point = None if start is None else as_point("start", start, n)
        return _wrap(routes.with_mean(prepared, mean), point, labels)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not is_known(leaves) or not all(isinstance(leaf, Array) for leaf in leaves):
            return "ConstrainedNormal(<traced>)"
        return summarise(self._prepared.require(_is_intact(self), otherwise=Status.INVALID))


def _is_intact(dist: ConstrainedNormal) -> Array:
    return checksum(dist._prepared.problem) == on_host(dist._checksum)


def _wrap(prepared: Prepared, start: Array | None, labels: Array) -> ConstrainedNormal:
    if start is None:
        problem, point = on_host(without_tangents((prepared.problem, prepared.point)))
        start = namespace(problem, point).clip(point, problem.lower, problem.upper)
    else:
        start, is_inside = checked_points(prepared, "start", start)
        prepared = prepared.require(is_inside, otherwise=Status.INVALID)
    leaves = start, checksum(prepared.problem), labels
    return ConstrainedNormal(prepared, *map(as_jax, leaves))


def unwrap(dist: ConstrainedNormal) -> Prepared:
    """Check a distribution that the user passed. Every public function starts here."""
    if not isinstance(dist, ConstrainedNormal):
        raise TypeError(
            f"`dist` must come from `constrained_normal`; got {type(dist).__name__}. The key, if "
            "there is one, comes first."
        )
    prepared = dist._prepared
    if shape := prepared.status.shape:
        raise ValueError(
            f"`dist` is a batch of shape {shape}. Map the call over it with `jax.vmap`."
        )
    if prepared.dtype != jax.dtypes.canonicalize_dtype(prepared.dtype):
        raise ValueError(
            "`dist` was prepared in float64, but JAX's 64-bit mode is now off. Turn it on for this "
            "call too, or call `constrained_normal` again."
        )
    is_intact = _is_intact(dist)
    if is_known(is_intact) and not is_intact:
        raise ValueError(
            "The leaves of `dist` were changed after it was prepared, as an optimiser's update "
            "does, so it no longer describes one distribution. Keep the arrays as your parameters, "
            "and call `constrained_normal` or `dist.with_mean` inside the loss."
        )
    return prepared.require(is_intact, otherwise=Status.INVALID)


def with_checked_labels(dist: ConstrainedNormal, name: str, points: Numbers) -> Numbers:
    """`points`, which are refused if their pandas labels are in another order than `dist`'s."""
    return check_kept_labels(name, points, dist._labels)


@public
def constrained_normal(
    mean: Numbers,
    cov: Numbers | None = None,
    *,
    A: Numbers | None = None,
    b: Numbers | None = None,
    C: Numbers | None = None,
    d: Numbers | None = None,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    precision: Numbers | None = None,
    cov_factor: Numbers | None = None,
    start: Numbers | None = None,
) -> ConstrainedNormal:
    """Prepare `x ~ N(mean, cov)` subject to `A x + b >= 0`, `C x + d = 0`, `lower <= x <= upper`.

    Pass exactly one of `cov`, `precision` and `cov_factor`. Lists, pandas objects and sparse
    matrices are accepted. They are matched by position, and pandas labels in different orders are
    refused. For a batch of problems, use `jax.vmap`. Results have JAX's default float type, unless
    the JAX arrays among the arguments are all narrower.

    Args:
        mean: Shape `(n,)`. It is the mean before the constraints.
        cov: Shape `(n, n)`, or `(n,)` for variances, or one variance. It may be singular.
        A: Shape `(m, n)`, one row for each inequality.
        b: Shape `(m,)`. It may be infinite. By default zero.
        C: Shape `(p, n)`, one row for each equality.
        d: Shape `(p,)`. By default zero.
        lower, upper: Shape `(n,)`, or one number. They may be infinite, or equal. A masked bound
            is no bound.
        precision: The inverse of the covariance, in the shapes of `cov`. It may be singular if
            the constraints make the density proper.
        cov_factor: Shape `(n, k)`, for the covariance `cov_factor @ cov_factor.T`. A vector is
            one column, and not a list of standard deviations.
        start: Shape `(n,)`, a point of the region. With it, a call under `jit` stays on the
            device. The status is then `FAILED` if the inequalities force an equality.

    Returns:
        A `ConstrainedNormal`.

    Raises:
        InfeasibleError: No point satisfies the constraints.
        ValueError: An argument is malformed, or a solver failed. Traced values cannot raise.
            They set `status`, and their results are NaN.

    Example:
        >>> import jax_lin_ess as le
        >>> dist = le.constrained_normal([0.5, 0.2, 0], 0.1, C=[1, 1, 1], d=-1, lower=0)
        >>> print(dist.ok, dist.dimension)
        True 2
    """
    arguments = {"cov": cov, "precision": precision, "cov_factor": cov_factor}
    arguments |= {"A": A, "b": b, "C": C, "d": d}
    arguments |= {"lower": fill_masked(lower, -np.inf), "upper": fill_masked(upper, np.inf)}
    problem = read_problem(mean, arguments)
    n = problem.num_variables
    labels = labels_to_keep(check_labels({"mean": mean, **arguments, "start": start}, n), n)
    point = None if start is None else as_point("start", start, n)
    prepared = routes.prepare(problem, rounding_of(problem), result_dtype(mean, arguments), point)
    return _wrap(prepared, point, labels)
