"""`constrained_normal`, and the object that it returns."""

import dataclasses

import jax
import numpy as np

from jax_lin_ess.distribution.fingerprint import Fingerprint, checksum, fingerprint
from jax_lin_ess.distribution.membership import with_start
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import around, densified, prepare
from jax_lin_ess.distribution.structured import (
    Structured,
    is_plainly_sound,
    prepare_structured,
    settled,
)
from jax_lin_ess.distribution.summary import summarise
from jax_lin_ess.numerics.arrays import Array, shared
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.tracing import cast, fetched, is_concrete, possibly, without_tangents
from jax_lin_ess.problem.arguments import Problem, rounding_of
from jax_lin_ess.problem.errors import InfeasibleError, Status
from jax_lin_ess.problem.reading import (
    MAX_ENTRIES,
    Numbers,
    as_point,
    check_entries,
    read_problem,
    result_dtype,
)
from jax_lin_ess.structure.recognise import Recognised, recognise

SLOW_TO_PREPARE = 2000
"""Variables past which the dense route is not asked to take a doubtful structured problem."""

SLOW_GAP = 0.02
"""Rows that leave sweeps a smaller gap, as a long ordering does, make a problem doubtful."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConstrainedNormal:
    """A prepared problem: an immutable pytree. Make one with `constrained_normal`."""

    _prepared: Prepared | Structured
    _fingerprint: Fingerprint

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
    def _checked(self) -> Prepared | Structured:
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
        """The dimension of the support: 0 for a point."""
        return cast(self._prepared.dimension, float)

    @public
    def with_mean(self, mean: Numbers, start: Numbers | None = None) -> "ConstrainedNormal":
        """The same covariance and constraints around another mean.

        It costs a few matrix-vector products and never leaves the device, so it suits the body of
        a `lax.scan`. `start` is a point of the region, such as the position of a chain.
        """
        dist = unwrap_any(self)
        mean = as_point("mean", mean, dist.num_variables, broadcast=True)
        check_entries({"mean": mean})
        if isinstance(dist, Structured):
            moved = settled(dist.problem.replacing({"mean": mean}), dist.graph, dist.dtype)
            dist = moved.unless(dist.ok, Status.INVALID)
        else:
            dist = around(dist, mean)
        dist = with_start(dist, start)
        mark = self._fingerprint._replace(mean=checksum([dist.problem.mean]))
        return _sealed(dist, mark)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        known = is_concrete(leaves) and all(isinstance(leaf, jax.Array) for leaf in leaves)
        return summarise(self._checked) if known else "ConstrainedNormal(<traced>)"


def _sealed(dist: Prepared | Structured, mark: Fingerprint) -> ConstrainedNormal:
    """Only an object that JAX has put together from leaves need have its fingerprint checked."""
    wrapped = ConstrainedNormal(dist, cast(mark, dist.dtype))
    vars(wrapped)["sealed"] = True
    return wrapped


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

    Args:
        mean: A vector of length `n`.
        cov: A matrix, a vector of variances, or a scalar. It may be singular.
        A, b, C, d: One row for each constraint. A missing `b` or `d` is zero.
        lower, upper: Bounds, which broadcast and may be infinite.
        precision: The inverse of the covariance, in place of `cov`.
        cov_factor: `cov = cov_factor @ cov_factor.T`, of any width, in place of `cov`.
        start: A point of the region. With it a traced call never leaves the device, and reports
            `FAILED` if the region has no interior.

    Raises:
        InfeasibleError: No point satisfies the constraints.
        ValueError: An argument is malformed, or a solver failed. Traced values cannot raise: they
            set `status`, and their draws are NaN.
    """
    spread = {"cov": cov, "precision": precision, "cov_factor": cov_factor}
    constraints = {"A": A, "b": b, "C": C, "d": d, "lower": lower, "upper": upper}
    dtype = result_dtype(mean, spread, constraints)
    found = recognise(mean, spread, constraints, start is not None)
    if found and (dist := _structured(found, dtype, start is not None)):
        dist = with_start(dist, start)
        return _sealed(dist, fingerprint(dist.problem))
    return from_problem(read_problem(mean, spread, constraints), dtype, start)


def _structured(found: Recognised, dtype: np.dtype, has_start: bool) -> Structured | None:
    """None where the dense route is at hand, and would do better."""
    problem, n = found.problem, len(found.problem.mean)
    quick = n <= SLOW_TO_PREPARE
    if quick and not is_plainly_sound(problem, dtype):
        return None
    if found.A is None:
        return prepare_structured(found, dtype)
    possible = n * max(found.A.shape) <= MAX_ENTRIES
    if not is_concrete(without_tangents(problem)):
        return None if possible and (quick or has_start) else prepare_structured(found, dtype)
    try:
        dist = prepare_structured(found, dtype)
    except ValueError as error:  # the dense route finds hidden equalities
        if possible and (quick or not isinstance(error, InfeasibleError)):
            return None
        raise
    return (
        None if possible and quick and dist.graph and fetched(dist.graph.gap) < SLOW_GAP else dist
    )


def from_problem(problem: Problem, dtype: np.dtype, start: Numbers | None) -> ConstrainedNormal:
    check_entries(problem.arguments())
    point = None if start is None else as_point("start", start, len(problem.mean))
    dist = with_start(prepare(problem, rounding_of(problem), dtype, point), point)
    return _sealed(dist, fingerprint(dist.problem))


def unwrap(dist: ConstrainedNormal, use: str = "This") -> Prepared:
    """For a `use` that needs the dense geometry."""
    found = unwrap_any(dist)
    return densified(found, use) if isinstance(found, Structured) else found


def unwrap_any(dist: ConstrainedNormal) -> Prepared | Structured:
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
