"""The point of a polyhedron that is nearest to a given one (Goldfarb and Idnani, 1983).

From that point, the most violated face is made to hold, and then the next; a face whose multiplier
falls to zero on the way is let go. The active faces stay independent, however many meet.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, reciprocal
from jax_lin_ess.numerics.linalg import identity, norm, solve_upper
from jax_lin_ess.numerics.loops import iterate


class Projection(NamedTuple):
    point: Array
    active: Array  # (r,), a face for each slot, or -1
    multipliers: Array  # (r,)
    free: Array  # (r, r), projects onto the directions along the active faces
    duals: Array  # (r, r), each row raises one active slack by one, and keeps the others


class _Search(NamedTuple):
    found: Projection
    entering: Array  # the face that is being made to hold, or -1 if none is violated
    force: Array  # its multiplier so far


def unmoved(target: Array) -> Projection:
    """With no face active."""
    eye, none = identity(target[None]), namespace(target).full(len(target), -1, np.int32)
    return Projection(target, none, 0 * target, eye, 0 * eye)


def _blur(slack: Array, point: Array) -> Array:
    return 16 * epsilon(point) * (abs(slack) + norm(point))


def _settled(faces: Array, slack: Array, target: Array, active: Array) -> Projection:
    """Afresh from the active faces, since the updates have gathered rounding."""
    xp = namespace(target)
    active = -xp.sort(-active)
    used, eye = active >= 0, identity(faces)
    basis, triangle = xp.linalg.qr((faces[active] * used[:, None]).T)
    duals = solve_upper(xp.where(used, triangle, eye), basis.T) * used[:, None]
    free = (basis * ~used) @ basis.T
    point = free @ target
    for _ in range(2):
        point = point - (slack[active] + faces[active] @ point) @ duals
    return Projection(point, active, duals @ (point - target), free, duals)


def project(faces: Array, slack: Array, target: Array) -> tuple[Projection, Array]:
    """Onto `slack + faces @ point >= 0`, with unit rows and zero inside. Also whether it worked."""
    xp, (m, r) = namespace(target), faces.shape
    slots, index = xp.arange(r, dtype=np.int32), xp.arange(m, dtype=np.int32)
    dependent = epsilon(target) ** 0.75

    def most_violated(found: Projection) -> Array:
        level = slack + faces @ found.point + _blur(slack, found.point)
        level = xp.where((index == found.active[:, None]).any(0), 0, level)
        return xp.where(level.min() < 0, level.argmin(), -1).astype(np.int32)

    def step(state: _Search) -> _Search:
        (point, active, multipliers, free, duals), entering, force = state
        normal = faces[entering]
        direction, relief = free @ (free @ normal), duals @ normal
        length = norm(direction)
        opens = (length > dependent) & (active < 0).any()
        unit = reciprocal(length, opens)
        full = xp.where(opens, -(slack[entering] + normal @ point) * unit**2, np.inf)
        limits = xp.where(relief > dependent, multipliers.clip(0) * reciprocal(relief), np.inf)
        holds, stuck = full <= limits.min(), xp.minimum(full, limits.min()) == np.inf
        t = xp.where(stuck, 0, xp.minimum(full, limits.min()))
        slot = slots == xp.where(holds, active.argmin(), limits.argmin())
        slot, leaving = slot & ~stuck, duals[limits.argmin()]
        # Either way, one direction changes sides.
        along = xp.where(holds, direction * unit, leaving * reciprocal(norm(leaving)))
        shares = xp.where(holds, (relief - slot) * unit, duals @ along)
        found = Projection(
            point=point + t * opens * direction,
            active=xp.where(slot, xp.where(holds, entering, -1), active),
            multipliers=xp.where(slot, holds * (force + t), multipliers - t * relief),
            free=free + xp.where(holds, -along, along)[:, None] * along,
            duals=(duals - shares[:, None] * along) * (holds | ~slot)[:, None],
        )
        following = xp.where(stuck, -1, xp.where(holds, most_violated(found), entering))
        return _Search(found, following, ~holds * (force + t))

    found = unmoved(target)
    first = _Search(found, most_violated(found), 0 * target[0])
    last = iterate(lambda state: state.entering >= 0, step, first, 10 * (m + r))
    found = _settled(faces, slack, target, last.found.active)
    # Rounding moves a point by more where the active faces are nearly dependent.
    error = (
        64 * epsilon(target) * r**0.5 * (norm(found.point) + norm(target) * (found.free != 0).any())
    )
    reach = 1 + abs(faces @ found.duals.T).sum(1)
    feasible = slack + faces @ found.point >= -error * reach
    optimal = found.multipliers >= -(error + epsilon(target) ** 0.75 * norm(target)) * norm(
        found.duals
    )
    return found, feasible.all() & optimal.all()
