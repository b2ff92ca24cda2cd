"""`mode`: in standard coordinates, the point of the region that is nearest to the mean.

The search is Goldfarb and Idnani's (1983). From the mean, the most violated constraint is made to
hold, and then the next. One whose multiplier falls to zero on the way is let go. The active
constraints stay independent, however many meet.
"""

from __future__ import annotations  # so that `help` shows short types

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    FEW_ROUNDINGS,
    MANY_ROUNDINGS,
    Array,
    epsilon,
    jit,
    namespace,
    on_host,
    own_arithmetic,
    reciprocal,
)
from jax_lin_ess._numerics.autodiff import behind_a_rule, first_order_only
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.linalg import DEPENDENT, identity, norm, solve_upper
from jax_lin_ess._numerics.loops import iterate
from jax_lin_ess._numerics.tracing import cast, is_concrete, or_numpy
from jax_lin_ess.distribution import ConstrainedNormal, unwrap, unwrap_any
from jax_lin_ess.errors import SolverError
from jax_lin_ess.prepare.perturbation import Tangent, linearise, read_tangent
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.sparse.field import Field
from jax_lin_ess.sparse.problem import Sparse

SNAP = 8
"""An entry within so many roundings of a bound, or of zero, is put exactly there."""


class Projection(NamedTuple):
    point: Array
    active: Array  # (r,), a constraint for each slot, or -1
    multipliers: Array  # (r,)
    free: Array  # (r, r), projects onto the directions along the active constraints
    duals: Array  # (r, r), each row raises one active slack by one, and keeps the others


class _Search(NamedTuple):
    found: Projection
    entering: Array  # the constraint that is being made to hold, or -1 if none is violated
    force: Array  # its multiplier so far


def unmoved(target: Array) -> Projection:
    """With no constraint active."""
    eye, none = identity(target[None]), namespace(target).full(len(target), -1, np.int32)
    return Projection(target, none, 0 * target, eye, 0 * eye)


def _slack_error(slack: Array, point: Array) -> Array:
    return FEW_ROUNDINGS * epsilon(point) * (abs(slack) + norm(point))


def _settled(G: Array, slack: Array, target: Array, active: Array) -> Projection:
    """Afresh from the active constraints, since the updates have gathered rounding."""
    xp = namespace(target)
    active = -xp.sort(-active)
    used, eye = active >= 0, identity(G)
    basis, triangle = xp.linalg.qr((G[active] * used[:, None]).T)
    duals = solve_upper(xp.where(used, triangle, eye), basis.T) * used[:, None]
    free = (basis * ~used) @ basis.T
    point = free @ target
    for _ in range(2):
        point = point - (slack[active] + G[active] @ point) @ duals
    return Projection(point, active, duals @ (point - target), free, duals)


def project(G: Array, slack: Array, target: Array) -> tuple[Projection, Array]:
    """Onto `slack + G @ point >= 0`, with unit rows and zero inside. Also whether it worked."""
    xp, (m, r) = namespace(target), G.shape
    slots, index = xp.arange(r, dtype=np.int32), xp.arange(m, dtype=np.int32)
    dependent = epsilon(target) ** DEPENDENT

    def most_violated(found: Projection) -> Array:
        level = slack + G @ found.point + _slack_error(slack, found.point)
        level = xp.where((index == found.active[:, None]).any(0), 0, level)
        return xp.where(level.min() < 0, level.argmin(), -1).astype(np.int32)

    def step(state: _Search) -> _Search:
        (point, active, multipliers, free, duals), entering, force = state
        normal = G[entering]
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
    found = _settled(G, slack, target, last.found.active)
    # Rounding moves a point by more where the active constraints are nearly dependent.
    error = (
        MANY_ROUNDINGS
        * epsilon(target)
        * r**0.5
        * (norm(found.point) + norm(target) * (found.free != 0).any())
    )
    reach = 1 + abs(G @ found.duals.T).sum(1)
    feasible = slack + G @ found.point >= -error * reach
    optimal = found.multipliers >= -(error + epsilon(target) ** DEPENDENT * norm(target)) * norm(
        found.duals
    )
    return found, feasible.all() & optimal.all()


@public
def mode(dist: ConstrainedNormal) -> jax.Array:
    """Find the point of greatest density. If the density has a flat top, it is one of them.

    It has first derivatives in the arguments of `constrained_normal`. Where a constraint is about
    to become active or inactive, they are those of one side.

    Args:
        dist: From `constrained_normal`.

    Returns:
        An array of shape `(n,)`, exact to rounding.

    Raises:
        ValueError: Rounding defeated the solver. Under `jit` the result is NaN instead.

    Example:
        >>> import jax_lin_ess as le
        >>> dist = le.constrained_normal([0.5, 0.2, 0], 0.1, C=[1, 1, 1], d=-1, lower=0)
        >>> print(le.mode(dist).round(3))
        [0.6 0.3 0.1]
    """
    found = unwrap_any(dist)
    if isinstance(found, Sparse) and not found.graph:
        return _of_independent(found)
    if isinstance(found, Field):
        return jnp.where(found.ok, found.problem.clip(found.reference), np.nan)
    return _mode(unwrap(dist, "`mode` under a sparse precision or sparse rows"))


@jit
def _of_independent(dist: Sparse) -> jax.Array:
    return jnp.where(dist.ok, dist.conditionals(dist.reference).mode, np.nan)


@or_numpy
@jit
def _search(dist: Dense, eps: float) -> tuple[Array, Projection]:
    region, W = dist.region, dist.region.standard.basis
    xp, G, target = namespace(W), region.standard.G, -region.centre
    found, sound = project(G, region.slack, target) if G.size else (unmoved(target), dist.ok)
    x = region.reference + W @ found.point
    rounding = SNAP * eps * (abs(region.reference) + abs(W) @ abs(found.point))
    x = xp.where(abs(x) < rounding, 0, x)
    for side, bound in zip((1, -1), dist.problem.bounds(), strict=True):
        x = xp.where(side * (x - bound) < rounding, bound, x)
    return xp.where(sound & dist.ok, x, np.nan), found


def _solved(dist: Dense) -> tuple[jax.Array, Projection]:
    if not is_concrete(dist):
        x, found = _search(dist, epsilon(dist.start))
        return behind_a_rule(x, dist.problem), found
    x, found = _search(on_host(dist), epsilon(dist.start))
    if dist.ok and np.isnan(x).any():
        raise SolverError(
            "Rounding kept `mode` from a point that meets the conditions of optimality. Remove "
            "nearly parallel rows from `A`, or use float64 (JAX_ENABLE_X64=1)."
        )
    return cast((x, found), dist.dtype)


@jax.custom_jvp
def _mode(dist: Dense) -> jax.Array:
    return _solved(dist)[0]


@jit
def _tangent(dist: Dense, tangent: Tangent, x: jax.Array, found: Projection) -> jax.Array:
    """The active constraints stay active, and along them the forces stay in balance."""
    variation, W, y = linearise(dist, tangent), dist.region.standard.basis, found.point
    force, offset = variation.slope + variation.stretch @ y + y @ variation.stretch, W @ y
    moved = jnp.zeros_like(y)
    if variation.push is not None and variation.turn is not None:
        force = force + found.multipliers @ variation.turn[found.active] @ W
        moved = -(variation.push + variation.turn @ offset)[found.active] @ found.duals
    change = W @ (moved + found.free @ force)
    if variation.drift is not None and variation.shear is not None:
        change = change + variation.drift + variation.shear @ offset
    return change * jnp.where(jnp.isnan(x), np.nan, 1).astype(x.dtype)


@own_arithmetic
def _mode_jvp(primals: tuple[Dense], tangents: tuple[Dense]) -> tuple[jax.Array, jax.Array]:
    (dist,) = first_order_only(primals)
    x, found = _solved(dist)
    return x, _tangent(dist, read_tangent(dist, tangents[0]), x, found)


_mode.defjvp(_mode_jvp, symbolic_zeros=True)
