"""A prepared problem, which is all that the samplers and the estimators see."""

import dataclasses

import jax
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.geometry import Geometry
from jax_lin_ess.formulas.problem import Problem, Rounding, Structure
from jax_lin_ess.formulas.reduction import Layout, Standard
from jax_lin_ess.formulas.root import Root
from jax_lin_ess.prepare.tracing import as_jax, is_known, on_host


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepared:
    """Only `problem` has derivatives. Everything else was computed from its values."""

    status: Array  # a `Status` code
    problem: Problem
    rounding: Rounding
    root: Root
    structure: Structure
    standard: Standard
    fit: Fit | None  # None if there are no inequalities
    is_stale: Array  # `fit` was made for another mean, so samplers are exact with it but slow
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.standard, self.fit)

    @property
    def point(self) -> Array:
        """The origin of all frames, which is in the bulk of the distribution."""
        return self.standard.frame.point

    @property
    def dtype(self) -> np.dtype:
        return self.point.dtype

    @property
    def ok(self) -> Array:
        """Whether the status is `OK` or `POINT`, which have the two lowest codes."""
        return on_host(self.status) <= int(Status.POINT)

    def require(self, condition: Array, otherwise: Status) -> "Prepared":
        """Set the status to `otherwise` if `condition` is false. An earlier failure is kept."""
        old, is_kept = on_host(self.status), on_host(condition) | ~self.ok
        if is_known(is_kept) and is_kept.all():
            return self
        new = namespace(old, is_kept).where(is_kept, old, np.int32(otherwise))
        return dataclasses.replace(self, status=as_jax(new))


def status_of(standard: Standard, is_sound: Array) -> Array:
    xp = namespace(standard, is_sound)
    solved = xp.where(standard.dimension == 0, np.int32(Status.POINT), np.int32(Status.OK))
    return xp.where(is_sound, solved, np.int32(Status.FAILED))


def fits_in(dtype: DTypeLike, geometry: Geometry) -> Array:
    """Whether `dtype` has the range for the origin, the scales, the gradients and the slacks."""
    xp, limits = namespace(geometry), np.finfo(dtype)
    frames = [geometry.standard.frame, geometry.whitened]
    checks = []
    for frame in frames:
        scale = xp.abs(frame.basis).max(-1, initial=0)
        checks += [
            xp.maximum(scale, xp.abs(frame.point)) <= limits.max,
            (scale == 0) | (scale >= limits.tiny),
            xp.abs(frame.gradient) <= limits.max,
            xp.minimum(-frame.low, frame.high) >= limits.tiny,
        ]
    return xp.concatenate(checks, -1).all(-1)
