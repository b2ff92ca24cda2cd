"""`mode`: in standard coordinates, the point of the region that is nearest to the mean."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import not_differentiable
from jax_lin_ess.derivatives.variation import Tangent, linearise, read_tangent
from jax_lin_ess.distribution.normal import ConstrainedNormal, unwrap, unwrap_any
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.structured import Structured
from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, on_host, own_arithmetic
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.projection import Projection, project, unmoved
from jax_lin_ess.numerics.tracing import both_backends, cast, is_concrete
from jax_lin_ess.problem.errors import SolverError

_FIRST_ORDER = (
    "`mode` has first derivatives only. For curvature, take finite differences of its gradient."
)


@public
def mode(dist: ConstrainedNormal) -> jax.Array:
    """The point of greatest density, of shape `(n,)`; one of them, if the density has a flat top.

    It is differentiable with respect to the arguments of `constrained_normal`. Where a face is
    about to become active or inactive the mode has a kink, and the derivative is that of one side.
    """
    found = unwrap_any(dist)
    if isinstance(found, Structured) and not found.graph:
        return _of_independent(found)
    return _mode(unwrap(dist, "`mode` under a sparse precision or sparse rows"))


@jax.jit
@own_arithmetic
def _of_independent(dist: Structured) -> jax.Array:
    return jnp.where(dist.ok, dist.region.conditionals(dist.anchor).mode, np.nan)


@both_backends
@jax.jit
@own_arithmetic
def _search(dist: Prepared, eps: float) -> tuple[Array, Projection]:
    region, W = dist.region, dist.region.standard.basis
    xp, faces, target = namespace(W), region.standard.faces, -region.centre
    found, sound = (
        project(faces, region.slack, target) if faces.size else (unmoved(target), dist.ok)
    )
    x = region.anchor + W @ found.point
    blur = 8 * eps * (abs(region.anchor) + abs(W) @ abs(found.point))
    x = xp.where(abs(x) < blur, 0, x)
    for side, bound in zip((1, -1), dist.problem.bounds(), strict=True):
        x = xp.where(side * (x - bound) < blur, bound, x)
    return xp.where(sound & dist.ok, x, np.nan), found


def _solved(dist: Prepared) -> tuple[jax.Array, Projection]:
    if not is_concrete(dist):
        return _search(dist, epsilon(dist.start))
    x, found = _search(on_host(dist), epsilon(dist.start))
    if dist.ok and np.isnan(x).any():
        raise SolverError(
            "Rounding kept `mode` from a point that meets the conditions of optimality. Remove "
            "nearly parallel rows from `A`, or use float64 (JAX_ENABLE_X64=1)."
        )
    return cast((x, found), dist.dtype)


@jax.custom_jvp
def _mode(dist: Prepared) -> jax.Array:
    return _solved(dist)[0]


@jax.jit
@own_arithmetic
def _tangent(dist: Prepared, tangent: Tangent, x: jax.Array, found: Projection) -> jax.Array:
    """The active faces stay active, and along them the forces stay in balance."""
    variation, W, y = linearise(dist, tangent), dist.region.standard.basis, found.point
    force, offset = variation.slope + variation.stretch @ y + y @ variation.stretch, W @ y
    moved = jnp.zeros_like(y)
    if variation.push is not None and variation.turn is not None:
        force = force + found.multipliers @ variation.turn[found.active] @ W
        moved = -(variation.push + variation.turn @ offset)[found.active] @ found.duals
    change = W @ (moved + found.free @ force)
    if variation.drift is not None and variation.tilt is not None:
        change = change + variation.drift + variation.tilt @ offset
    return change * jnp.where(jnp.isnan(x), np.nan, 1).astype(x.dtype)


@own_arithmetic
def _mode_jvp(primals: tuple[Prepared], tangents: tuple[Prepared]) -> tuple[jax.Array, jax.Array]:
    (dist,) = not_differentiable(primals, _FIRST_ORDER)
    x, found = _solved(dist)
    return x, _tangent(dist, read_tangent(dist, tangents[0]), x, found)


_mode.defjvp(_mode_jvp, symbolic_zeros=True)
