"""A frame made straight from the arguments, for a problem that needs no more preparation."""

import functools

import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, select
from jax_lin_ess._numerics.linalg import identity
from jax_lin_ess._numerics.tracing import or_numpy
from jax_lin_ess.approximation.region import standard_map
from jax_lin_ess.prepare.covariance import whitened
from jax_lin_ess.prepare.factor import Factor
from jax_lin_ess.prepare.prepared import Support
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import condition, log_volume, restrict
from jax_lin_ess.prepare.rounding import Rounding
from jax_lin_ess.probability.frame import Frame, recentred

PLAIN = {"float32": 2e-3, "float64": 1e-6}
"""The most that it may put into a log density, if the covariance is only to be factorised."""


@or_numpy
@functools.partial(jit, static_argnums=(1, 2))
def plain_frame(
    problem: Problem, rounding: Rounding, moderate: bool = False
) -> tuple[Frame, Array]:
    """A frame made without a linear program, and whether it holds: the covariance is regular, the
    equalities are independent, and the region has an interior. If it is known to be
    `moderate`, neither thin nor far out, no point of it is searched for."""
    xp, mean, p = namespace(problem.mean), problem.mean, len(problem.d)
    (root, whitener, error), zero = whitened(problem.cov), xp.zeros((), mean.dtype)
    regular, no, eye = error < PLAIN[mean.dtype.name], zero != 0, identity(root)
    root, whitener = select(regular, (root, whitener), (eye, eye))
    factor = Factor(root, whitener, xp.ones(len(mean), bool), no, zero, no, no, zero, zero)
    equalities, (A, b) = (problem.C, problem.d), problem.inequalities()
    plane = condition(mean, factor, *equalities, rounding)
    rows = restrict(mean, factor, plane, equalities, (A, b), rounding)
    support = Support(
        nonzero=plane.nonzero,
        rows=xp.arange(p, p + len(b), dtype=np.int32),
        scale=rows.scale,
        is_equality=xp.arange(p + len(b)) < p,
        gain=xp.concatenate([plane.gain, 0 * A.T], -1),
        whitener=whitener,
        singular=no,
        intrinsic=no,
        log_volume=log_volume(plane.W, plane.nonzero) if p else xp.log(xp.diag(root)).sum(),
    )
    affine = standard_map(plane.W, plane.V, rows.G)
    frame = Frame(support, plane.g, xp.zeros_like(mean), rows.k, 0 * rows.k, affine, affine)
    holds = regular & (plane.nonzero.sum() == len(mean) - p)
    holds &= ((rows.scale > 0) | (A @ plane.g + b >= 0)).all()
    if len(b) and not moderate:
        frame, interior = recentred(frame)
        holds &= interior
    distance = (frame.centre**2).sum() + ((whitener @ (plane.g - mean)) ** 2).sum()
    return frame, holds & (error * (1 + distance / 2) < PLAIN[mean.dtype.name])
