"""`constrained_normal`, and the prepared problem that it returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.errors import Status
from jax_lin_ess.geometry import inputs, prepare
from jax_lin_ess.geometry.callback import prepare_by_callback
from jax_lin_ess.geometry.inputs import Problem, Rounding
from jax_lin_ess.geometry.moving import follow_mean
from jax_lin_ess.geometry.prepare import Support
from jax_lin_ess.geometry.region import Region
from jax_lin_ess.kernels.choice import describe_choice
from jax_lin_ess.numerics.backend import (
    Array,
    cast,
    epsilon,
    full_precision,
    is_concrete,
    norm,
    on_host,
)

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConstrainedNormal:
    """A prepared problem: an immutable pytree. Make one with `constrained_normal`.

    Attributes:
        status: A `Status` code.
        start: A point of the region: the one given, or one in the bulk. It has no derivative.
    """

    status: jax.Array
    start: jax.Array
    _problem: Problem  # the arguments; all derivatives flow through these alone
    _support: Support
    _region: Region
    _rounding: Rounding = dataclasses.field(metadata=_STATIC)
    _rigid: bool = dataclasses.field(metadata=_STATIC)  # the covariance is known to be regular
    _stale: bool = dataclasses.field(
        metadata=_STATIC
    )  # the mean has moved since the region was fitted

    @property
    def ok(self) -> jax.Array:
        """Whether there is something to sample: the status is `OK` or `POINT`."""
        if is_concrete(self.status):
            return cast(np.asarray(self.status) <= Status.POINT, float)
        return self.status <= int(Status.POINT)

    @property
    def dimension(self) -> jax.Array:
        """The dimension of the support: 0 for a point."""
        return self._support.live.sum(-1)

    def with_mean(self, mean: Any, start: Any = None) -> "ConstrainedNormal":
        """The same covariance and constraints around another mean.

        It costs a few matrix-vector products and never leaves the device, so it suits the body of
        a `lax.scan`. `start` is a point of the region, such as the position of a chain.
        """
        check_single(self)
        n, dtype = self.start.shape[-1], self.start.dtype
        mean = inputs.as_point("mean", mean, n, broadcast=True)
        inputs.check_entries({"mean": mean})
        problem = dataclasses.replace(self._problem, mean=cast(mean, dtype))
        if not self._rigid and is_concrete(self, mean):
            # A singular support moves with the mean, and the host can follow it anywhere.
            rounding = self._rounding.after_cast(dtype)
            return _with_start(_prepared(jax.device_get(problem), rounding, dtype), start)
        moved = dataclasses.replace(_move(self, problem.mean), _problem=problem)
        return _with_start(moved, start)

    def __repr__(self) -> str:
        if not is_concrete(self) or not all(
            isinstance(a, jax.Array) for a in jax.tree.leaves(self)
        ):
            return "ConstrainedNormal(<traced>)"
        if self.status.ndim:
            counts = np.bincount(np.ravel(self.status), minlength=len(Status))
            statuses = ", ".join(f"{counts[s]} {s.name}" for s in Status if counts[s])
            return f"ConstrainedNormal(batch of shape {self.status.shape}: {statuses})"
        labels, p = self._problem.labels(), len(self._problem.d)
        pinned = np.flatnonzero(np.asarray(self._support.pinned)[p:])
        hidden = [inputs.describe(labels[p + i]) for i in pinned]
        more = f" and {len(hidden) - 6} more" if len(hidden) > 6 else ""
        finite = np.isfinite(
            np.concatenate([self._problem.b, self._problem.lower, self._problem.upper])
        )
        lines = {
            "status": Status(int(self.status)).name,
            "variables": f"{len(self.start)} ({self.start.dtype})",
            "constraints": f"{finite.sum()} inequalities, {p} equalities",
        }
        if self.ok:
            lines["dimension"] = str(np.asarray(self._support.live).sum())
            lines["hidden equalities"] = ", ".join(hidden[:6]) + more or "none"
            lines["auto method"] = describe_choice(fitted(self)._region)
        return "ConstrainedNormal" + "".join(f"\n  {k + ':':19}{v}" for k, v in lines.items())


def constrained_normal(
    mean: Any,
    cov: Any = None,
    *,
    A: Any = None,
    b: Any = None,
    C: Any = None,
    d: Any = None,
    lower: Any = None,
    upper: Any = None,
    precision: Any = None,
    cov_factor: Any = None,
    start: Any = None,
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
    dtype = inputs.result_dtype(mean, spread, constraints)
    problem = inputs.read_problem(mean, spread, constraints)
    inputs.check_entries(problem.arguments())
    point = None if start is None else inputs.as_point("start", start, len(problem.mean))
    return _with_start(_prepared(problem, inputs.rounding_of(problem), dtype, point), point)


def _prepared(
    problem: Problem, rounding: Rounding, dtype: Any, start: Array | None = None
) -> ConstrainedNormal:
    arrays, rigid = cast(problem, dtype), problem.form == "precision"
    if is_concrete(problem):
        geometry = prepare.prepare_concrete(problem, rounding, dtype)
        rigid = not geometry.support.singular
        geometry = cast(geometry, dtype)
    else:
        if start is None:
            geometry = prepare_by_callback(problem, rounding, dtype)
        else:
            rounding = rounding.after_cast(dtype)
            fixed, point = jax.lax.stop_gradient((arrays, cast(start, dtype)))
            geometry = prepare.prepare_on_device(fixed, rounding, point)
    status, support, region = geometry
    return ConstrainedNormal(status, region.anchor, arrays, support, region, rounding, rigid, False)


@jax.jit
@full_precision
def _move(dist: ConstrainedNormal, mean: Array) -> ConstrainedNormal:
    dist, mean = jax.lax.stop_gradient((dist, mean))
    region, followed = follow_mean(dist._problem, dist._support, dist._region, mean, dist._rigid)
    if not dist._rigid:
        followed = followed & _satisfies(dist, region.anchor, 64 * epsilon(mean))
    status = jnp.where(dist.ok & ~followed, np.int32(Status.FAILED), dist.status)
    status = jnp.where(jnp.isfinite(mean).all(), status, np.int32(Status.INVALID))
    return dataclasses.replace(
        dist, status=status, start=region.anchor, _region=region, _stale=True
    )


def _with_start(dist: ConstrainedNormal, start: Any) -> ConstrainedNormal:
    if start is None:
        return dist
    start = inputs.as_point("start", start, dist.start.shape[-1])
    start, inside = checked_points(dist, "start", start)
    status = dist.status
    if not is_concrete(inside):
        status = jnp.where(dist.ok & ~inside, np.int32(Status.INVALID), status)
    return dataclasses.replace(dist, status=status, start=start)


def checked_points(dist: ConstrainedNormal, name: str, points: Array) -> tuple[Array, Array]:
    """`points` in the distribution's float type, and which are inside. Raises if it can tell."""
    error = max(64 * epsilon(points), 64 * epsilon(dist.start), 1e-9)
    points = cast(points, dist.start.dtype)
    if not is_concrete(dist, points):
        points = jax.lax.stop_gradient(points)
        return points, contains(jax.lax.stop_gradient(dist), points, error)
    with jax.core.eval_context():
        inside = contains(dist, points, error)
        if dist.ok and not np.all(np.asarray(inside)):
            which = f"`{name}[{np.argmin(inside)}]`" if inside.ndim else f"`{name}`"
            raise ValueError(
                f"{which} is not a point of the region: it is not finite, breaks a constraint, or "
                f"lies off a singular covariance's support. Leave `{name}` out to have one found."
            )
    return points, inside


def _satisfies(dist: ConstrainedNormal, x: Array, error: Any) -> Array:
    """Whether `x` meets the constraints, up to a relative `error`."""
    problem, region = dist._problem, dist._region
    spread = norm(region.whitened.basis)
    blur = jnp.where(dist._support.singular, dist._rounding.spread**0.5, 0) * spread
    slop = (error + 4 * dist._rounding.constraints) * (abs(x) + abs(region.anchor) + spread) + blur
    # The library's own plane may be off by the rounding of its factorisation.
    gap = abs(problem.C @ region.anchor + problem.d) + 16 * norm(problem.C @ region.whitened.basis)
    anchor_deficit = jnp.maximum(-(problem.A @ region.anchor + problem.b), 0)
    checks = (
        jnp.isfinite(x),
        x @ problem.A.T + problem.b >= -(slop @ abs(problem.A).T + 2 * anchor_deficit),
        abs(x @ problem.C.T + problem.d) <= slop @ abs(problem.C).T + 2 * gap,
        abs(problem.clip(x) - x) <= slop,
    )
    return jnp.concatenate(checks, -1).all(-1)


@jax.jit
@full_precision
def contains(dist: ConstrainedNormal, x: Array, error: Any) -> Array:
    """Whether each point of `x` is in the region, up to a relative `error`."""
    inside = _satisfies(dist, x, error)
    if dist._rigid:
        return inside
    frame, offset = dist._region.standard, x - dist._region.anchor
    size = abs(x) + abs(dist._region.anchor) + norm(frame.basis)
    slop = error * (size + size @ abs(frame.inverse).T @ abs(frame.basis).T)
    slop = slop + 8 * dist._rounding.spread**0.5 * norm(frame.basis)
    on_support = (abs(offset - offset @ frame.inverse.T @ frame.basis.T) <= slop).all(-1)
    return inside & (on_support | ~dist._support.singular)


def fitted(dist: ConstrainedNormal) -> ConstrainedNormal:
    """`dist` with an approximation that suits its current mean."""
    if not dist._stale or not dist._region.slack.size:
        return dist
    if is_concrete(dist._region):
        with np.errstate(all="ignore"):
            region = cast(prepare.refit(on_host(dist._region)), dist.start.dtype)
    else:
        region = prepare.refit_on_device(jax.lax.stop_gradient(dist._region))
    return dataclasses.replace(dist, _region=region, _stale=False)


def check_single(dist: Any) -> None:
    if not isinstance(dist, ConstrainedNormal):
        raise TypeError(
            f"`dist` must come from `constrained_normal`; got {type(dist).__name__}. The key, if "
            "there is one, comes first."
        )
    if dist.status.ndim:
        raise ValueError(
            f"`dist` is a batch of shape {dist.status.shape}. Map the call over it with `jax.vmap`."
        )
