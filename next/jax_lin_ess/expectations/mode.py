"""The mode, which in `z` is the point of the region nearest to zero, and its derivative."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.expectations.pathwise import times_free_covariance
from jax_lin_ess.expectations.rules import not_differentiable
from jax_lin_ess.expectations.variation import Change, carried, normal_score, slack_changes
from jax_lin_ess.formulas.arrays import Array, namespace, norm, reciprocal
from jax_lin_ess.formulas.projection import NONE, Projection, nearest_point
from jax_lin_ess.formulas.reduction import standardise
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled, run_formula, to_jax

SNAP = 8
"""An entry within this many roundings of a bound, or of zero, is put exactly there."""


def _active_faces(dist: Prepared, found: Projection) -> tuple[Array, Array]:
    """The numbers of all faces, in the order of `Frame.faces`. And for each place of the active
    set, what turns the user's slack into the standard frame's, or zero if the place is empty."""
    xp, frame, structure = namespace(dist), dist.standard.frame, dist.structure
    count = frame.num_two_sided
    sides = xp.concatenate([structure.lower_sides, structure.upper_sides[:count]])
    units = xp.concatenate([frame.unit, (frame.unit / structure.ratio)[:count]])
    return sides, xp.where(found.active == NONE, 0, reciprocal(units)[found.active])


def _search(dist: Prepared, eps: Array) -> tuple[Array, Projection]:
    """The mode in the user's variables, and the projection in those of the standard frame."""
    xp, frame = namespace(dist), dist.standard.frame
    found, is_optimal = nearest_point(*frame.faces(), -frame.gradient)
    x = frame.point + frame.basis @ found.point
    # Refine once on the user's own numbers: along the active faces, and then across them.
    if not dist.layout.may_be_flat:
        z = standardise(dist.root, dist.standard, dist.layout, x - dist.problem.mean)
        x = x - frame.basis @ (found.null_projector @ z)
    if dist.fit is not None:
        sides, per_unit = _active_faces(dist, found)
        slack = xp.where(per_unit > 0, dist.problem.slacks(sides, x)[found.active], 0)
        x = x - frame.basis @ (slack * per_unit @ found.pseudo_inverse)
    # Every coordinate of the projection has the rounding of its whole length.
    rounding = SNAP * eps * (xp.abs(frame.point) + norm(frame.basis) * norm(found.point))
    x = xp.where(xp.abs(x) < rounding, 0, x)
    x = xp.where(x - dist.problem.lower < rounding, dist.problem.lower, x)
    x = xp.where(dist.problem.upper - x < rounding, dist.problem.upper, x)
    return xp.where(is_optimal & dist.ok, x, np.nan), found


def _solve(dist: Prepared) -> tuple[jax.Array, Projection]:
    found = run_formula(_search, dist.dtype, dist, np.array(np.finfo(dist.dtype).eps))
    return not_differentiable(to_jax(found, dist.dtype), dist.problem)  # type: ignore[return-value]


@compiled()
def _tangent(dist: Prepared, change: Change, x: jax.Array, found: Projection) -> jax.Array:
    """The active constraints stay active, and along them the Lagrangian stays stationary.

    The Lagrangian is the log density plus multiplier times slack. The gradient of its change is a
    force, to which the mode gives way by the covariance of the directions that are left to it.
    `found.null_projector` projects onto those, and `found.pseudo_inverse` undoes changes of the
    active slacks.
    """
    frame = dist.standard.frame
    offset = frame.basis @ found.point

    def active_changes(offset: Array) -> Array:
        """Of the active slacks, in the units of the standard frame."""
        if not change.moves_boundary:
            return jnp.zeros_like(found.multipliers)
        sides, per_unit = _active_faces(dist, found)
        offsets = jnp.broadcast_to(offset, (len(found.active), len(offset)))
        at_origin, linear = slack_changes(dist, change, sides, found.active, offsets)
        return (at_origin + linear) * per_unit

    def lagrangian_change(offset: Array) -> Array:
        of_density = normal_score(dist, change, offset[None])[0]
        return of_density + found.multipliers @ active_changes(offset)

    force = jax.grad(lagrangian_change)(offset)
    step = (
        found.null_projector @ (force @ frame.basis) - active_changes(offset) @ found.pseudo_inverse
    )
    tangent = frame.basis @ step + times_free_covariance(dist, force[None])[0]
    if change.moves_plane:
        velocity = carried(dist, change, offset[None])
        tangent = tangent + (velocity.at_origin + velocity.linear)[0]
    return tangent * jnp.where(jnp.isnan(x), np.nan, 1).astype(x.dtype)


@jax.custom_jvp
def find_mode(dist: Prepared) -> jax.Array:
    """It is NaN if rounding keeps the result from meeting the conditions of optimality."""
    return _solve(dist)[0]


def _find_mode_jvp(
    primals: tuple[Prepared], tangents: tuple[Prepared]
) -> tuple[jax.Array, jax.Array]:
    (dist,) = primals
    x, found = _solve(dist)
    return x, _tangent(dist, Change.of(dist, tangents[0].problem), x, found)


find_mode.defjvp(_find_mode_jvp, symbolic_zeros=True)
