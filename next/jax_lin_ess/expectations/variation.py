"""How the distribution changes when its arguments do. Every derivative here comes of this.

Points are offsets from the *origin*, `dist.point`, in stacks of shape `(count, n)`. The *plane* is
where the equalities hold, within the support of a singular covariance.

A draw stays where it is as far as it can, and the change of the log density there is its *score*.
It has to move in two cases. If the plane moves, it *carries* the draw along. If an inequality
moves, the draw *slides* along its ray from the origin, so that the boundary stays the boundary.
With `velocity` for the sum of the two, a continuous `f` has

    d E[f] = E[grad f . velocity] + Cov(f, score).

A covariance ignores constants, so scores are taken relative to that at the origin. In a far tail
the constant would be so large that float32 lost the rest.

All that is called a change here is linear in the tangents of the arguments. The rank of the
covariance and the `Structure` are held fixed. So of two constraints that coincide, the one that was
kept has the whole derivative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.problem import ABSENT, Problem
from jax_lin_ess.formulas.root import off_support, times_precision
from jax_lin_ess.prepare.prepared import Prepared

CONSTRAINTS = "C", "d", "A", "b", "lower", "upper"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Change:
    """The tangents of the arguments, and what they can move. The rest is not computed.

    `all_offsets` and `general_rows` of a `Problem` are linear, so they give changes when it holds
    tangents. The second gives zeros for a bound, whose row cannot change.
    """

    tangent: Problem
    moves_spread: bool = dataclasses.field(metadata={"static": True})
    moves_rows: bool = dataclasses.field(metadata={"static": True})
    moves_plane: bool = dataclasses.field(metadata={"static": True})
    moves_boundary: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(dist: Prepared, tangent: Problem) -> "Change":
        """From the tangent that a `custom_jvp` rule gets, which may hold symbolic zeros."""

        def moves(leaf: Array) -> bool:
            return not isinstance(leaf, SymbolicZero) and leaf.size > 0

        constraints = any(moves(getattr(tangent, name)) for name in CONSTRAINTS)
        plane = dist.layout.may_be_singular or (constraints and dist.standard.C.size > 0)
        boundary = (constraints or plane) and dist.fit is not None
        dense = jax.tree.map(
            lambda leaf: leaf if moves(leaf) else jnp.zeros(leaf.shape, leaf.dtype), tangent
        )
        rows = moves(tangent.C) or moves(tangent.A)
        return Change(dense, moves(tangent.spread), rows, plane, boundary)


def _symmetric_product(change: Change, x: Array) -> Array:
    """The change of the covariance or the precision, applied to each row of `x`."""
    spread = change.tangent.spread
    return x * spread if change.tangent.is_diagonal else (x @ spread + x @ spread.T) / 2


def _covariance_product(dist: Prepared, change: Change, forces: Array) -> Array:
    """`d(cov)` applied to each row of `forces`, for the forms `cov` and `cov_factor`.

    A precision needs none, since it has no singular support.
    """
    if not change.moves_spread:
        return jnp.zeros_like(forces)
    if dist.problem.form == "cov":
        return _symmetric_product(change, forces)
    F, dF = dist.problem.spread, change.tangent.spread
    return forces @ F @ dF.T + forces @ dF @ F.T


def _score_in_place(dist: Prepared, change: Change, offsets: Array) -> Array:
    """The change of `-(x - mean)' cov^-1 (x - mean) / 2` at a fixed `x`.

    With the *force* `v = cov^-1 (x - mean)`, it is `v' d(mean) + v' d(cov) v / 2`. For a precision,
    the second term is `-(x - mean)' d(precision) (x - mean) / 2`.
    """
    score = offsets @ times_precision(dist.root, change.tangent.mean[None])[0]
    from_mean = (dist.point - dist.problem.mean)[None]
    if not change.moves_spread:
        return score
    if dist.problem.form == "precision":
        return score - (offsets * _symmetric_product(change, from_mean + offsets / 2)).sum(1)
    at_origin, forces = times_precision(dist.root, from_mean), times_precision(dist.root, offsets)
    return score + (forces * _covariance_product(dist, change, at_origin + forces / 2)).sum(1)


def _slack_change_at_origin(dist: Prepared, change: Change, numbers: Array) -> Array:
    """For the constraints with these `numbers`, at a fixed `x`."""
    offsets = jnp.where(numbers == ABSENT, 0, change.tangent.all_offsets()[numbers])
    return change.tangent.general_rows(numbers) @ dist.point + offsets


class Carried(NamedTuple):
    """The velocity with which the plane carries a point: `at_origin + linear`."""

    at_origin: Array  # (1, n)
    linear: Array  # (count, n), linear in the offset
    score: Array  # (count,), what the normal's log density gains by that move


def carried(dist: Prepared, change: Change, offsets: Array) -> Carried:
    """A singular support is the set of points `mean + cov v`, so it moves by the part of
    `d(mean) + d(cov) v` that is not in it. Then `-E miss` restores the equalities, where `miss` is
    the change of their slacks. That step gains `v' E miss` in log density.

    The velocity is affine, so its divergence is a constant and adds nothing to the score.
    """
    root, standard = dist.root, dist.standard
    force_at_origin = times_precision(root, (dist.point - dist.problem.mean)[None])
    forces = times_precision(root, offsets)
    miss_at_origin = _slack_change_at_origin(dist, change, standard.equalities)[None]
    linear_miss: Array = jnp.zeros((len(offsets), len(standard.equalities)), offsets.dtype)
    if change.moves_rows:
        linear_miss = offsets @ change.tangent.general_rows(standard.equalities).T
    at_origin: Array = jnp.zeros_like(force_at_origin)
    linear: Array = jnp.zeros_like(forces)
    if dist.layout.may_be_singular:
        at_origin = change.tangent.mean + _covariance_product(dist, change, force_at_origin)
        at_origin = off_support(root, at_origin)
        linear = off_support(root, _covariance_product(dist, change, forces))
        miss_at_origin = miss_at_origin + at_origin @ standard.C.T
        linear_miss = linear_miss + linear @ standard.C.T

    # This is `v' E miss` less its value at the origin, multiplied out.
    E = standard.E
    gains = force_at_origin @ E * linear_miss + forces @ E * (miss_at_origin + linear_miss)
    score = gains.sum(1)
    return Carried(at_origin - miss_at_origin @ E.T, linear - linear_miss @ E.T, score)


def normal_score(dist: Prepared, change: Change, offsets: Array) -> Array:
    """The change of the normal's log density at points that the plane carries along."""
    score = _score_in_place(dist, change, offsets)
    return score + carried(dist, change, offsets).score if change.moves_plane else score


def slack_changes(
    dist: Prepared, change: Change, sides: Array, chosen: Array, offsets: Array
) -> tuple[Array, Array]:
    """The change of the slack of constraint `sides[chosen[i]]` at point `i`, which is carried.

    Returns the change at the origin, and the part that is linear in the offset.
    """
    at_origin = _slack_change_at_origin(dist, change, sides)[chosen]
    linear = (change.tangent.general_rows(sides)[chosen] * offsets).sum(1)
    if change.moves_plane:
        rows, velocity = dist.problem.rows(sides), carried(dist, change, offsets)
        at_origin = at_origin + (rows @ velocity.at_origin[0])[chosen]
        linear = linear + (rows[chosen] * velocity.linear).sum(1)
    return at_origin, linear


def _slide(dist: Prepared, change: Change, sampled: Array, free: Array | None) -> Array:
    """The rate at which each point is stretched along its ray.

    Let the ray leave the region through a face whose slack at the origin is `s`. If the slack where
    they meet grows by `ds`, that point moves out by the share `ds / s`. A point of gauge `g` is
    stretched by `g ds / s`. The free part is not stretched, so it counts as part of the origin.
    """
    frame, structure = dist.geometry.whitened, dist.structure
    values = dist.standard.coordinates(frame, sampled) @ frame.G.T
    gauges = jnp.concatenate([values / frame.low, values / frame.high], 1)
    face, gauge = gauges.argmax(1), gauges.max(1)
    sides = jnp.concatenate([structure.lower_sides, structure.upper_sides])
    slack = jnp.concatenate([-frame.low * frame.unit, frame.high * frame.unit / structure.ratio])

    at_origin, linear = slack_changes(dist, change, sides, face, sampled)
    if free is not None:
        at_origin = at_origin + slack_changes(dist, change, sides, face, free)[1]
    return (gauge * at_origin + linear) * jnp.where(gauge > 0, 1 / slack[face], 0)


class Effect(NamedTuple):
    """What a change does to each of some points. A part that is surely zero is None."""

    score: Array  # (count,)
    slide: Array | None  # (count,); the velocity of the slide is this times the sampled part
    carry: Array | None  # (count, n)

    def velocity(self, sampled: Array) -> Array | None:
        along_ray = None if self.slide is None else self.slide[:, None] * sampled
        parts = [part for part in (self.carry, along_ray) if part is not None]
        return sum(parts[1:], parts[0]) if parts else None


def split(dist: Prepared, offsets: Array) -> tuple[Array, Array | None]:
    """The part of each offset that the chains sampled, and the free part if there is one."""
    if not dist.layout.has_free_part:
        return offsets, None
    free = dist.standard.free_part(offsets)
    return offsets - free, free


def effect(dist: Prepared, change: Change, sampled: Array, free: Array | None) -> Effect:
    """The effect on the points `sampled + free`.

    A slide is a change of variables `a -> (1 + slide) a` in `r` coordinates, with a `slide` that is
    homogeneous of degree one. Its divergence is `(r + 1) slide`, and it changes the normal's log
    density by `-slide z' a`. Both are added to the score. `z = gradient + a` is standard normal
    even under a flat prior, which preparation has replaced by a very wide one.
    """
    offsets = sampled if free is None else sampled + free
    score, slide, carry = normal_score(dist, change, offsets), None, None
    if change.moves_plane:
        velocity = carried(dist, change, offsets)
        carry = velocity.at_origin + velocity.linear
    if change.moves_boundary:
        standard, slide = dist.standard, _slide(dist, change, sampled, free)
        a, r = sampled @ standard.V.T, (~standard.is_padding).sum().astype(score.dtype)
        score = score + slide * (r + 1 - ((standard.frame.gradient + a) * a).sum(1))
    return Effect(score, slide, carry)
