"""`constrained_normal`, and the object that it returns."""

from __future__ import annotations  # so that `help` shows short types

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, namespace, shared
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.tracing import cast, fetched, is_concrete, possibly, without_tangents
from jax_lin_ess.errors import Status
from jax_lin_ess.mcmc.choice import best_kernel
from jax_lin_ess.prepare.arguments import (
    Named,
    Numbers,
    as_array,
    as_point,
    check_entries,
    read_problem,
    result_dtype,
)
from jax_lin_ess.prepare.label_order import more_telling, no_labels
from jax_lin_ess.prepare.labels import VARIABLES, check_labels, in_order, labels_to_keep
from jax_lin_ess.prepare.masks import open_masked_bounds
from jax_lin_ess.prepare.membership import with_start
from jax_lin_ess.prepare.prepared import Dense, Prepared, Target
from jax_lin_ess.prepare.problem import Problem, describe, rounding_of
from jax_lin_ess.prepare.routes import around, fitted, is_plain_box, prepare
from jax_lin_ess.sparse.prepare import as_dense, prepare_sparse
from jax_lin_ess.sparse.prepare_field import prepare_field
from jax_lin_ess.sparse.recognise import read_mean, recognise

P = TypeVar("P")
T = TypeVar("T")

TINY = 1e-30
"""Smaller numbers count as zero, since devices differ in how they round toward it."""


def _checksum(arrays: list[Array], batch: tuple[int, ...]) -> Array:
    """Of the values as float32, so that a distribution may be cast to that."""
    xp, sizes = namespace(arrays[0]), [math.prod(a.shape[len(batch) :]) for a in arrays]
    flat = [array.reshape(*batch, size) for array, size in zip(arrays, sizes, strict=True)]
    values = xp.concatenate(flat, -1, dtype=np.float32)
    bits = xp.where(abs(values) > TINY, values, 0).view(np.uint32)
    odd = xp.arange(1, 2 * sum(sizes), 2, dtype=np.uint32) * np.uint32(0x9E3779B1)
    return ((bits ^ (bits >> 16)) * xp.broadcast_to(odd, bits.shape)).sum(-1, np.uint32)


_checksum_on_device = jax.jit(_checksum, static_argnums=1)


def checksum(arrays: list[jax.Array], batch: tuple[int, ...] = ()) -> Array:
    arrays = without_tangents(arrays)
    if is_concrete(arrays):
        with np.errstate(over="ignore"):
            return _checksum(fetched(arrays), batch)
    return _checksum_on_device(arrays, batch)


class Fingerprint(NamedTuple):
    """A checksum of the arguments, which tells whether they were changed after preparation.

    An optimiser that maps over a model's leaves would update the arguments, which carry the
    gradient, and leave what was prepared from them as it was: the draws would silently be those of
    the old problem. It does not touch integers. The two parts let a new mean cost one pass over
    the mean alone.
    """

    mean: Array
    rest: Array


def fingerprint(problem: Problem, batch: tuple[int, ...] = ()) -> Fingerprint:
    mean, *rest = jax.tree.leaves(problem)
    return Fingerprint(checksum([mean], batch), checksum(rest, batch))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConstrainedNormal:
    """A prepared problem. Make one with `constrained_normal`, and print it for a summary.

    It is an immutable pytree, so it can be an argument of a jitted function. Its leaves are not
    parameters. Once an optimiser has changed them it is refused, or under `jit` is `INVALID`.
    """

    _prepared: Prepared
    _fingerprint: Fingerprint
    _labels: Array  # checksums of the variables' pandas labels, or zeros

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """Prepare a box that `_deferred` has left."""
            fields = "_prepared", "_fingerprint", "_labels"
            if name not in fields or "unprepared" not in vars(self):
                raise AttributeError(f"`ConstrainedNormal` has no attribute `{name}`.")
            problem, dtype, labels = vars(self)["unprepared"]
            with jax.enable_x64(dtype == np.float64):
                vars(self).update(vars(from_problem(problem, dtype, None, labels)))
            return vars(self)[name]

    @property
    def _intact(self) -> Array:
        """Whether the arguments are still those that were prepared. See `_sealed`."""
        if vars(self).get("sealed"):
            return shared(np.array(True))
        now, then = fetched(
            (fingerprint(self._prepared.problem, self._prepared.status.shape), self._fingerprint)
        )
        return (now.mean == then.mean) & (now.rest == then.rest)

    @property
    def _checked(self) -> Prepared:
        return self._prepared.unless(self._intact, Status.INVALID)

    @property
    def status(self) -> jax.Array:
        """A `Status` code."""
        return self._checked.status

    @property
    def ok(self) -> jax.Array:
        """Whether there is something to sample: the status is `OK` or `POINT`."""
        return cast(self._checked.ok, float)

    @property
    def start(self) -> jax.Array:
        """A point of the region: the one given, or one in the bulk. It has no derivative."""
        return self._prepared.start

    @property
    def dimension(self) -> jax.Array:
        """The dimension of the support. It is 0 for a point."""
        return cast(self._prepared.dimension, float)

    @public
    def with_mean(self, mean: Numbers, start: Numbers | None = None) -> ConstrainedNormal:
        """The same covariance and constraints around another mean.

        It costs a few matrix-vector products and never leaves the device, so it suits the body of
        a `lax.scan`.

        Args:
            mean: Shape `(n,)`, or one number.
            start: Shape `(n,)`, a point of the region, such as the position of a chain.

        Returns:
            A new `ConstrainedNormal`.

        Example:
            >>> import jax_lin_ess as le
            >>> dist = le.constrained_normal([0, 0], 1, upper=1)
            >>> print(le.mode(dist.with_mean([3, 0.5])).round(3))
            [1.  0.5]
        """
        dist = unwrap_any(self)
        n, labels = dist.num_variables, self._labels
        axes = check_labels({"mean": mean, "start": start}, n)[VARIABLES]
        if axes:
            mean = in_order("mean", mean, labels)
            start = None if start is None else in_order("start", start, labels)
            labels = more_telling(fetched(labels), labels_to_keep(axes, n))
        mean = as_point("mean", mean, n, broadcast=True)
        check_entries({"mean": mean})
        dist = with_start(around(dist, mean), start)
        mark = self._fingerprint._replace(mean=checksum([dist.problem.mean]))
        return _sealed(dist, mark, labels)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        known = is_concrete(leaves) and all(isinstance(leaf, jax.Array) for leaf in leaves)
        return summarise(self._checked) if known else "ConstrainedNormal(<traced>)"


def _sealed(dist: Prepared, mark: Fingerprint, labels: Array) -> ConstrainedNormal:
    """Only an object that JAX has put together from leaves need have its fingerprint checked."""
    wrapped = ConstrainedNormal(dist, *cast((mark, labels), dist.dtype))
    vars(wrapped)["sealed"] = True
    return wrapped


def _deferred(problem: Problem, dtype: np.dtype, labels: Array) -> ConstrainedNormal:
    """It is prepared when something first reads it. Its mass needs no preparation."""
    wrapped = object.__new__(ConstrainedNormal)
    vars(wrapped).update(unprepared=(jax.tree.map(np.array, problem), dtype, labels), sealed=True)
    return wrapped


def plain_box(dist: ConstrainedNormal) -> Problem | None:
    """The arguments, in the distribution's float type, if `is_plain_box` held."""
    if not isinstance(dist, ConstrainedNormal) or "unprepared" not in vars(dist):
        return None
    problem, dtype, _ = vars(dist)["unprepared"]
    return jax.tree.map(lambda leaf: leaf.astype(dtype), problem)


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
    refused. For a batch of problems, use `jax.vmap`.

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
        cov_factor: Shape `(n, k)`, for the covariance `cov_factor @ cov_factor.T`.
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
    lower, upper = open_masked_bounds(lower, upper)
    covariance = {"cov": cov, "precision": precision, "cov_factor": cov_factor}
    constraints = {"A": A, "b": b, "C": C, "d": d, "lower": lower, "upper": upper}
    dtype = result_dtype(mean, covariance, constraints)
    n = as_array("mean", mean).size
    axes = check_labels({"mean": mean, **covariance, **constraints, "start": start}, n)
    labels = labels_to_keep(axes[VARIABLES], n)
    if dist := _structured(mean, covariance, constraints, dtype, start is not None):
        return from_prepared(dist, start, labels)
    problem = read_problem(mean, covariance, constraints)
    if start is None and is_plain_box(problem, dtype):
        return _deferred(problem, dtype, labels)
    return from_problem(problem, dtype, start, labels)


def _structured(
    mean: Numbers, covariance: Named, constraints: Named, dtype: np.dtype, has_start: bool
) -> Prepared | None:
    if (vector := read_mean(mean)) is None:
        return None
    if field := prepare_field(vector, covariance, constraints, dtype):
        return field
    found = recognise(vector, covariance, constraints, has_start)
    return found and prepare_sparse(found, constraints, dtype, has_start)


def from_prepared(
    dist: Prepared, start: Numbers | None, labels: Array | None = None
) -> ConstrainedNormal:
    labels = no_labels(dist.num_variables) if labels is None else labels
    return _sealed(with_start(dist, start), fingerprint(dist.problem), labels)


def from_problem(
    problem: Problem, dtype: np.dtype, start: Numbers | None, labels: Array | None = None
) -> ConstrainedNormal:
    check_entries(problem.arguments())
    point = None if start is None else as_point("start", start, len(problem.mean))
    return from_prepared(prepare(problem, rounding_of(problem), dtype, point), point, labels)


def with_labels(dist: ConstrainedNormal, labels: Array) -> ConstrainedNormal:
    """`dist`, which may be a batch, with the checksums of its variables' labels."""
    return dataclasses.replace(
        dist, _labels=namespace(labels).broadcast_to(labels, dist._labels.shape)
    )


def in_order_of(dist: ConstrainedNormal, name: str, points: Numbers) -> Numbers:
    """`points`, which are refused if their pandas labels are in another order than `dist`'s."""
    return in_order(name, points, dist._labels)


def unwrap(dist: ConstrainedNormal, use: str = "This") -> Dense:
    """For a `use` that needs the dense geometry."""
    return as_dense(unwrap_any(dist), use)


def kept_with(dist: ConstrainedNormal, refine: Callable[[P], T], part: P) -> T:
    """`refine(part)`, for a `part` of `dist`. It is slow to make and seldom wanted, so if it is
    known it is kept with `dist`."""
    kept = vars(dist).setdefault("refined", {})
    found = kept.get(refine) or refine(part)
    if is_concrete(found):
        kept[refine] = found
    return found


def unwrap_for(refine: Callable[[Dense], Dense], dist: ConstrainedNormal) -> Dense:
    """`refine` of the dense problem, which is kept as `kept_with` does."""
    return vars(dist).get("refined", {}).get(refine) or kept_with(dist, refine, unwrap(dist))


def unwrap_any(dist: ConstrainedNormal) -> Prepared:
    """The one way in: each public function starts here, and works on what this returns."""
    if not isinstance(dist, ConstrainedNormal):
        raise TypeError(
            f"`dist` must come from `constrained_normal`; got {type(dist).__name__}. The key, if "
            "there is one, comes first."
        )
    if shape := dist._prepared.status.shape:
        raise ValueError(
            f"`dist` is a batch of shape {shape}. Map the call over it with `jax.vmap`."
        )
    if not possibly(dist._intact):
        raise ValueError(
            "The leaves of `dist` were changed after it was prepared, as an optimiser's update "
            "does, so it no longer describes one distribution. Keep the arrays as your parameters, "
            "and call `constrained_normal` or `dist.with_mean` inside the loss."
        )
    return dist._checked


MOST_LISTED = 6


def _describe_choice(region: Target) -> str:
    platform = Platform.named(jax.default_backend())
    few, many = (k.method for chains in (4, 1024) if (k := best_kernel(region, chains, platform)))
    return few if few == many else f"{few} (4 chains), {many} (1024 chains)"


def _hidden(dist: Dense) -> str:
    labels, p = dist.problem.labels(), len(dist.problem.d)
    is_equality = np.flatnonzero(np.asarray(dist.support.is_equality)[p:])
    hidden = [describe(labels[p + i]) for i in is_equality]
    more = f" and {len(hidden) - MOST_LISTED} more" if len(hidden) > MOST_LISTED else ""
    return ", ".join(hidden[:MOST_LISTED]) + more or "none"


def summarise(dist: Prepared) -> str:
    if dist.status.ndim:
        counts = np.bincount(np.ravel(dist.status), minlength=len(Status))
        statuses = ", ".join(f"{counts[s]} {s.name}" for s in Status if counts[s])
        return f"ConstrainedNormal(batch of shape {dist.status.shape}: {statuses})"
    p = len(dist.problem.d)
    finite = np.isfinite(np.concatenate([dist.problem.b, dist.problem.lower, dist.problem.upper]))
    lines = {
        "status": Status(int(dist.status)).name,
        "variables": f"{len(dist.start)} ({dist.dtype})",
        "constraints": f"{finite.sum()} inequalities, {p} equalities",
    }
    if dist.ok:
        lines["dimension"] = str(dist.dimension)
        if isinstance(dist, Dense):
            lines["hidden equalities"], dist = _hidden(dist), fitted(dist)
        else:
            lines["observed"] = str(np.equal(*fetched(dist.problem.bounds())).sum())
        lines["auto method"] = _describe_choice(dist.region)
    return "ConstrainedNormal" + "".join(f"\n  {k + ':':19}{v}" for k, v in lines.items())
