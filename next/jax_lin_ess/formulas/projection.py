"""The point of a polyhedron that is nearest to a target (Goldfarb and Idnani, 1983).

The search starts at the target, and makes the most violated constraint hold, and then the next. A
constraint whose multiplier falls to zero on the way is let go. The active constraints stay linearly
independent, however many meet in a point, so there are at most `r` of them in `r` dimensions.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import (
    Array,
    epsilon,
    identity,
    namespace,
    norm,
    reciprocal,
    select,
)
from jax_lin_ess.formulas.linalg import invert_upper, qr
from jax_lin_ess.formulas.loops import iterate

NONE = -1


class Projection(NamedTuple):
    """A point, with `point - target = sum of multiplier * normal` over the active constraints."""

    point: Array  # (r,)
    active: Array  # (r,), each a constraint's index or `NONE`
    multipliers: Array  # (r,)
    null_projector: Array  # (r, r), projects onto the directions that change no active slack
    pseudo_inverse: Array  # (r, r), row i raises the slack of `active[i]` by one, and no other


class _Search(NamedTuple):
    current: Projection
    entering: Array  # the constraint that is being made to hold, or `NONE` if all hold
    multiplier: Array  # of that constraint, so far


def _dependence(like: Array) -> float:
    """A unit normal depends on others if it is nearer to their span than this. That is far above
    the rounding of a projection, and leaves a quarter of the digits to divide by."""
    return epsilon(like) ** 0.75


def _most_violated(normals: Array, slack: Array, current: Projection) -> Array:
    xp = namespace(normals)
    rounding = 8 * epsilon(slack) * (xp.abs(slack) + norm(current.point))
    is_active = (xp.arange(len(slack), dtype=np.int32) == current.active[:, None]).any(0)
    level = xp.where(is_active, 0, slack + normals @ current.point + rounding)
    return xp.where(level.min() < 0, level.argmin(), NONE).astype(np.int32)


def _activate(current: Projection, entering: Array, multiplier: Array, normal: Array) -> Projection:
    """Put a constraint into a free place of the active set."""
    xp = namespace(current)
    point, active, multipliers, null_projector, pseudo_inverse = current
    direction = null_projector @ (null_projector @ normal)
    inverse_length = reciprocal(norm(direction))
    unit = direction * inverse_length
    is_place = xp.arange(len(active)) == active.argmin()
    shares = xp.where(is_place, -1, pseudo_inverse @ normal) * inverse_length
    return Projection(
        point=point,
        active=xp.where(is_place, entering, active),
        multipliers=xp.where(is_place, multiplier, multipliers),
        null_projector=null_projector - xp.outer(unit, unit),
        pseudo_inverse=pseudo_inverse - xp.outer(shares, unit),
    )


def _release(current: Projection, place: Array) -> Projection:
    """Take the constraint in this `place` out of the active set."""
    xp = namespace(current)
    point, active, multipliers, null_projector, pseudo_inverse = current
    unit = pseudo_inverse[place] * reciprocal(norm(pseudo_inverse[place]))
    is_place = xp.arange(len(active)) == place
    remaining = pseudo_inverse - xp.outer(pseudo_inverse @ unit, unit)
    return Projection(
        point=point,
        active=xp.where(is_place, NONE, active),
        multipliers=xp.where(is_place, 0, multipliers),
        null_projector=null_projector + xp.outer(unit, unit),
        pseudo_inverse=xp.where(is_place[:, None], 0, remaining),
    )


def _step(normals: Array, slack: Array, search: _Search) -> _Search:
    """Raise the multiplier of the entering constraint until it holds, or another falls to zero."""
    xp, tiny = namespace(normals), _dependence(normals)
    old, normal = search.current, normals[search.entering]

    # For each unit of the new multiplier, the point moves by `direction`, and the others fall by
    # `relief`.
    direction = old.null_projector @ (old.null_projector @ normal)
    relief = old.pseudo_inverse @ normal
    can_move = (norm(direction) > tiny) & (old.active == NONE).any()
    direction = xp.where(can_move, direction, 0)
    violation = -(slack[search.entering] + normal @ old.point)
    to_hold = xp.where(can_move, violation * reciprocal(norm(direction)) ** 2, np.inf)
    to_release = xp.where(relief > tiny, old.multipliers.clip(0) * reciprocal(relief), np.inf)
    length = xp.minimum(to_hold, to_release.min())

    is_stuck = length == np.inf
    length = xp.where(is_stuck, 0, length)

    multiplier = search.multiplier + length
    moved = old._replace(
        point=old.point + length * direction, multipliers=old.multipliers - length * relief
    )
    activated = _activate(moved, search.entering, multiplier, normal)
    if_holds = _Search(activated, _most_violated(normals, slack, activated), 0 * multiplier)
    if_released = _Search(_release(moved, to_release.argmin()), search.entering, multiplier)
    if_stuck = search._replace(entering=xp.full_like(search.entering, NONE))
    progress = select(to_hold <= to_release.min(), if_holds, if_released)
    return select(is_stuck, if_stuck, progress)


def _solve_active(normals: Array, slack: Array, target: Array, active: Array) -> Projection:
    """Compute the projection afresh from its active set, without the rounding of the updates."""
    xp = namespace(normals)
    active = xp.sort(active)[::-1]
    is_used = active != NONE
    Q, R = qr(xp.where(is_used[:, None], normals[active], 0).T)
    inverse = invert_upper(xp.where(is_used, R, identity(R)))
    pseudo_inverse = xp.where(is_used[:, None], inverse @ Q.T, 0)
    null_projector = xp.where(is_used, 0, Q) @ Q.T
    point = null_projector @ target
    for _ in range(2):  # the second time removes the rounding of the first
        point = point - (slack[active] + normals[active] @ point) @ pseudo_inverse
    return Projection(
        point, active, pseudo_inverse @ (point - target), null_projector, pseudo_inverse
    )


def _is_optimal(normals: Array, slack: Array, target: Array, found: Projection) -> Array:
    """The conditions of Karush, Kuhn and Tucker. Rounding counts for more where the active
    constraints are nearly dependent, which makes the pseudo-inverse large."""
    xp = namespace(normals)
    size = norm(found.point) + xp.where(found.null_projector.any(), norm(target), 0)
    error = 64 * epsilon(target) * len(target) ** 0.5 * size
    amplification = 1 + xp.abs(normals @ found.pseudo_inverse.T).sum(1)
    is_feasible = slack + normals @ found.point >= -error * amplification
    least_multiplier = -(error + _dependence(target) * norm(target)) * norm(found.pseudo_inverse)
    return is_feasible.all() & (found.multipliers >= least_multiplier).all()


def nearest_point(normals: Array, slack: Array, target: Array) -> tuple[Projection, Array]:
    """Project `target` onto `normals a + slack >= 0`, which has unit normals and holds at zero.

    Also returns whether the result meets the conditions of optimality.
    """
    xp, (m, r) = namespace(normals), normals.shape
    eye = identity(normals)
    start = Projection(target, xp.full(r, NONE, np.int32), 0 * target, eye, 0 * eye)
    if not normals.size:
        return start, xp.asarray(True)
    first = _Search(start, _most_violated(normals, slack, start), 0 * target[0])
    last = iterate(
        lambda search: search.entering != NONE,
        lambda search: _step(normals, slack, search),
        first,
        limit=10 * (m + r),
    )
    found = _solve_active(normals, slack, target, last.current.active)
    return found, _is_optimal(normals, slack, target, found)
