"""The point of a polyhedron that is nearest to a target (Goldfarb and Idnani, 1983).

The search starts at the target, and makes the most violated constraint hold, and then the next. A
constraint whose multiplier falls to zero on the way is let go. The active constraints stay linearly
independent, however many meet in a point, so there are at most `r` of them in `r` dimensions.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, identity, namespace, norm, reciprocal
from jax_lin_ess.formulas.linalg import invert_upper, qr
from jax_lin_ess.formulas.loops import iterate

NONE = -1


class Projection(NamedTuple):
    """A point, with `point - target = sum of multiplier * normal` over the active constraints."""

    point: Array  # (r,)
    active: Array  # (r,), each a constraint's index or `NONE`
    multipliers: Array  # (r,)
    tangent: Array  # (r, r), projects onto the directions that change no active slack
    duals: Array  # (r, r), row i raises the slack of `active[i]` by one, and changes no other


class _Search(NamedTuple):
    current: Projection
    entering: Array  # the constraint that is being made to hold, or `NONE` if all hold
    multiplier: Array  # of that constraint, so far


def _dependence(like: Array) -> float:
    """A unit normal depends on others if it is nearer to their span than this. That is far above the
    rounding of a projection, and leaves a quarter of the digits to divide by."""
    return epsilon(like) ** 0.75


def _most_violated(normals: Array, slack: Array, current: Projection) -> Array:
    xp = namespace(normals)
    rounding = 8 * epsilon(slack) * (abs(slack) + norm(current.point))
    is_active = (xp.arange(len(slack), dtype=np.int32) == current.active[:, None]).any(0)
    level = xp.where(is_active, 0, slack + normals @ current.point + rounding)
    return xp.where(level.min() < 0, level.argmin(), NONE).astype(np.int32)


def _step(normals: Array, slack: Array, search: _Search) -> _Search:
    """Raise the multiplier of the entering constraint until it holds, or until another falls to 0."""
    xp, tiny = namespace(normals), _dependence(normals)
    point, active, multipliers, tangent, duals = search.current
    normal = normals[search.entering]

    # For each unit of the new multiplier, the point moves by `direction`, and the others fall by
    # `relief`.
    direction, relief = tangent @ (tangent @ normal), duals @ normal
    can_move = (norm(direction) > tiny) & (active == NONE).any()
    direction = xp.where(can_move, direction, 0)
    inverse_length = reciprocal(norm(direction))
    violation = -(slack[search.entering] + normal @ point)
    to_hold = xp.where(can_move, violation * inverse_length**2, np.inf)
    to_release = xp.where(relief > tiny, multipliers.clip(0) * reciprocal(relief), np.inf)
    holds = to_hold <= to_release.min()
    is_stuck = xp.minimum(to_hold, to_release.min()) == np.inf
    length = xp.where(is_stuck, 0, xp.minimum(to_hold, to_release.min()))
    multiplier = search.multiplier + length

    # Either way one unit vector passes between the tangent space and the span of the active normals.
    place = xp.where(holds, active.argmin(), to_release.argmin())
    is_place = (xp.arange(len(active)) == place) & ~is_stuck
    released = duals[place] * reciprocal(norm(duals[place]))
    passing = xp.where(holds, direction * inverse_length, released)
    shares = xp.where(holds, xp.where(is_place, -1, relief) * inverse_length, duals @ passing)
    current = Projection(
        point=point + length * direction,
        active=xp.where(is_place, xp.where(holds, search.entering, NONE), active),
        multipliers=xp.where(
            is_place, xp.where(holds, multiplier, 0), multipliers - length * relief
        ),
        tangent=tangent + xp.outer(xp.where(holds, -passing, passing), passing),
        duals=xp.where((is_place & ~holds)[:, None], 0, duals - xp.outer(shares, passing)),
    )
    entering = xp.where(holds, _most_violated(normals, slack, current), search.entering)
    return _Search(current, xp.where(is_stuck, NONE, entering), xp.where(holds, 0, multiplier))


def _solve_active(normals: Array, slack: Array, target: Array, active: Array) -> Projection:
    """Compute the projection afresh from its active set, since the updates have gathered rounding."""
    xp = namespace(normals)
    active = xp.sort(active)[::-1]
    is_used = active != NONE
    Q, R = qr(xp.where(is_used[:, None], normals[active], 0).T)
    duals = xp.where(is_used[:, None], invert_upper(xp.where(is_used, R, identity(R))) @ Q.T, 0)
    tangent = xp.where(is_used, 0, Q) @ Q.T
    point = tangent @ target
    for _ in range(2):  # the second time removes the rounding of the first
        point = point - (slack[active] + normals[active] @ point) @ duals
    return Projection(point, active, duals @ (point - target), tangent, duals)


def _is_optimal(normals: Array, slack: Array, target: Array, found: Projection) -> Array:
    """The conditions of Karush, Kuhn and Tucker. Rounding counts for more where the active
    constraints are nearly dependent, which makes the duals long."""
    xp = namespace(normals)
    size = norm(found.point) + xp.where(found.tangent.any(), norm(target), 0)
    error = 64 * epsilon(target) * len(target) ** 0.5 * size
    is_feasible = slack + normals @ found.point >= -error * (
        1 + abs(normals @ found.duals.T).sum(1)
    )
    least_multiplier = -(error + _dependence(target) * norm(target)) * norm(found.duals)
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
