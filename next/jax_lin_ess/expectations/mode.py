"""The mode, which in `z` is the point of the region nearest to zero, and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.pathwise import times_free_covariance
from jax_lin_ess.expectations.rules import not_differentiable
from jax_lin_ess.expectations.variation import Change, carried, normal_score, slack_changes
from jax_lin_ess.formulas.arrays import Array, namespace, reciprocal
from jax_lin_ess.formulas.projection import NONE, Projection, nearest_point
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, run_formula, to_jax

SNAP = 8
"""An entry within this many roundings of a bound, or of zero, is put exactly there."""


def _search(dist: Prepared, eps: Array) -> tuple[Array, Projection]:
    xp, frame = namespace(dist), dist.standard.frame
    found, is_optimal = nearest_point(*frame.faces(), -frame.gradient)
    x = frame.point + frame.basis @ found.point
    rounding = SNAP * eps * (abs(frame.point) + abs(frame.basis) @ abs(found.point))
    x = xp.where(abs(x) < rounding, 0, x)
    x = xp.where(x - dist.problem.lower < rounding, dist.problem.lower, x)
    x = xp.where(dist.problem.upper - x < rounding, dist.problem.upper, x)
    return xp.where(is_optimal & dist.ok, x, np.nan), found


def _solve(dist: Prepared) -> tuple[jax.Array, Projection]:
    found = run_formula(_search, dist.dtype, dist, np.array(np.finfo(dist.dtype).eps))
    return not_differentiable(to_jax(found, dist.dtype), dist.problem)  # type: ignore[return-value]


def _tangent(dist: Prepared, change: Change, x: jax.Array, found: Projection) -> jax.Array:
    """The active constraints stay active, and along them the Lagrangian stays stationary.

    The Lagrangian is the log density plus multiplier times slack. The gradient of its change is a
    force, to which the mode gives way by the covariance of the directions that are left to it.
    """
    frame, structure = dist.standard.frame, dist.structure
    offset, count = frame.basis @ found.point, frame.num_two_sided
    sides = jnp.concatenate([structure.lower_sides, structure.upper_sides[:count]])
    units = jnp.concatenate([frame.unit, (frame.unit / structure.ratio)[:count]])

    def active_changes(offset: Array) -> Array:
        """Of the active slacks, in the units of the standard frame."""
        if not change.moves_boundary:
            return jnp.zeros_like(found.multipliers)
        offsets = jnp.broadcast_to(offset, (len(found.active), len(offset)))
        at_origin, further = slack_changes(dist, change, sides, found.active, offsets)
        return (at_origin + further) * jnp.where(
            found.active == NONE, 0, reciprocal(units)[found.active]
        )

    def lagrangian_change(offset: Array) -> Array:
        return normal_score(dist, change, offset[None])[0] + found.multipliers @ active_changes(
            offset
        )

    force = jax.grad(lagrangian_change)(offset)
    step = found.tangent @ (force @ frame.basis) - active_changes(offset) @ found.duals
    tangent = frame.basis @ step + times_free_covariance(dist, force[None])[0]
    if change.moves_support:
        velocity = carried(dist, change, offset[None])
        tangent = tangent + (velocity.at_origin + velocity.further)[0]
    return tangent * jnp.where(jnp.isnan(x), np.nan, 1).astype(x.dtype)


_compiled_tangent = compiled(_tangent)


@jax.custom_jvp
def find_mode(dist: Prepared) -> jax.Array:
    """It is NaN if rounding keeps the result from meeting the conditions of optimality."""
    return _solve(dist)[0]


def _find_mode_jvp(
    primals: tuple[Prepared], tangents: tuple[Prepared]
) -> tuple[jax.Array, jax.Array]:
    (dist,) = primals
    x, found = _solve(dist)
    return x, _compiled_tangent(dist, Change.of(dist, tangents[0].problem), x, found)


find_mode.defjvp(_find_mode_jvp, symbolic_zeros=True)
