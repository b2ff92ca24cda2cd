"""How the distribution moves when its arguments do: the linear map behind every derivative.

A draw `x` stays where it is as far as it can, and the density carries the change as a score. It
must move in two cases. If the support moves, it follows. If faces move, it slides along its ray
from the anchor, at the velocity `-(x - anchor) d(gauge)`, where the gauge is 1 on the boundary.
Then, for a continuous `f`,

    d E[f] = E[grad f . velocity] + Cov(f, score),    d log(mass) = E[score].
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_lin_ess._numerics.arrays import own_arithmetic, shared
from jax_lin_ess._numerics.autodiff import first_order_only
from jax_lin_ess.prepare.prepared import Dense, Prepared
from jax_lin_ess.prepare.problem import CONSTRAINTS, Problem

T = TypeVar("T")
_Affine: TypeAlias = tuple[jax.Array, jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tangent:
    """A change of the arguments, and what it can move."""

    problem: Problem
    moves_support: bool = dataclasses.field(metadata={"static": True})
    moves_faces: bool = dataclasses.field(metadata={"static": True})


def is_zero(tangent: jax.Array | SymbolicZero) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.size == 0


def _dense(tangent: jax.Array) -> jax.Array:
    return shared(np.zeros(tangent.shape, tangent.dtype)) if is_zero(tangent) else tangent


def with_zeros(tangents: T) -> T:
    """Arrays in place of symbolic zeros."""
    return jax.tree.map(_dense, tangents)


def no_tangent(tree: T) -> T:
    return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)


@functools.singledispatch
def read_tangent(dist: Prepared, tangent: Prepared) -> Tangent:
    assert isinstance(dist, Dense)
    problem = tangent.problem
    constraints = any(not is_zero(getattr(problem, name)) for name in CONSTRAINTS)
    n, r = dist.region.standard.basis.shape
    exact = dist.full_rank and not problem.cov.can_be_improper  # shapes are not padded
    support = (constraints or not dist.full_rank) and not (exact and r == n)
    return Tangent(
        with_zeros(problem), support, (constraints or support) and dist.region.num_faces > 0
    )


class Variation(NamedTuple):
    """Affine maps of a point, all linear in the tangent. `offset` is `x - anchor`."""

    slope: jax.Array  # the log density changes by a constant + slope @ y + y @ stretch @ y,
    stretch: jax.Array  # where y = z - centre
    drift: jax.Array | None  # the support carries x by drift + tilt @ offset
    tilt: jax.Array | None
    push: jax.Array | None  # there the slacks change by push + turn @ offset
    turn: jax.Array | None

    def at_anchor(self, centre: jax.Array) -> jax.Array:
        """At a fixed `x`, `z` moves by `-(this + stretch @ y)`."""
        return self.slope - self.stretch @ centre


def linearise(dist: Dense, tangent: Tangent) -> Variation:
    problem, d = jax.tree.map(jnp.asarray, (dist.problem, tangent.problem))
    support, region = dist.support, dist.region
    W, V, E = region.standard.basis, region.standard.inverse, support.gain
    (rows, levels), (d_rows, d_offsets) = problem.constraints(), d.constraints(tangent=True)

    # With the multipliers of the equalities, g = mean - cov @ rows.T @ multipliers.
    correction = E @ jnp.where(support.is_equality, rows @ problem.mean + levels, 0)
    force = problem.cov.solve(support.whitener, correction)
    multipliers = E.T @ force

    # The log density is a quadratic form in `(y, 1)`, since `x - mean = offsets @ (y, 1)`.
    offsets = jnp.column_stack([W, region.anchor - problem.mean])
    forces = jnp.column_stack([V.T, V.T @ region.centre - force])
    quadratic = problem.cov.quadratic_tangent(d.cov, offsets, forces)
    stretch = quadratic[:-1, :-1] / 2
    slope = V @ d.mean + quadratic[:-1, -1] - W.T @ (multipliers @ d_rows)

    drift = tilt = push = turn = None
    d_level = d_rows @ region.anchor + d_offsets
    if tangent.moves_support:
        drift, tilt = -E @ d_level, -E @ d_rows
        if not dist.full_rank:
            off_support = jnp.eye(len(W), dtype=W.dtype) - E @ rows - W @ V
            off_support = jnp.where(support.singular, off_support, 0)
            moved = off_support @ problem.cov.tangent_times(d.cov, forces)
            drift = drift + off_support @ d.mean + moved[:, -1]
            tilt = tilt + moved[:, :-1] @ V
    if tangent.moves_faces:
        push, turn = d_level[support.rows], d_rows[support.rows]
        if drift is not None and tilt is not None:
            push, turn = push + rows[support.rows] @ drift, turn + rows[support.rows] @ tilt
        push, turn = support.scale * push, support.scale[:, None] * turn
    return Variation(slope=slope, stretch=stretch, drift=drift, tilt=tilt, push=push, turn=turn)


@jax.custom_jvp
def affine_map(dist: Dense) -> _Affine:
    """`point` and `W` of `x = point + W (z - centre)`, differentiable with `centre` held fixed."""
    return dist.region.anchor, dist.region.standard.basis


@own_arithmetic
def _affine_map_jvp(primals: tuple[Dense], tangents: tuple[Dense]) -> tuple[_Affine, _Affine]:
    (dist,) = first_order_only(primals)
    (point, W), variation = affine_map(dist), linearise(dist, read_tangent(dist, tangents[0]))
    d_point, d_W = (
        W @ variation.at_anchor(dist.region.centre),
        W @ variation.stretch,
    )
    if variation.drift is not None and variation.tilt is not None:
        d_point, d_W = d_point + variation.drift, d_W + variation.tilt @ W
    return (point, W), (d_point, d_W)


affine_map.defjvp(_affine_map_jvp, symbolic_zeros=True)


class Effect(NamedTuple):
    """What the variation does to each of some points."""

    score: jax.Array  # (points,), less its value at the anchor, which may dwarf the rest
    carried: jax.Array | None  # (points, n), the velocity of the support
    slide: jax.Array | None  # (points,), the relative speed along the ray

    def velocity(self, offsets: jax.Array) -> jax.Array | None:
        along = None if self.slide is None else self.slide[:, None] * offsets
        parts = [part for part in (self.carried, along) if part is not None]
        return sum(parts[1:], parts[0]) if parts else None


def score_at_anchor(dist: Dense, variation: Variation) -> jax.Array:
    centre = dist.region.centre * dist.support.live
    return centre @ variation.at_anchor(centre) - jnp.trace(variation.stretch)


def gauges(dist: Dense, offsets: jax.Array) -> jax.Array:
    frame = dist.region.whitened
    return dist.region.gauge(frame, offsets @ frame.inverse.T)


def effect_at(dist: Dense, variation: Variation, offsets: jax.Array) -> Effect:
    region = dist.region
    y, centre = offsets @ region.standard.inverse.T, region.centre * dist.support.live
    z = centre + y
    score = y @ variation.slope + ((y @ variation.stretch) * y).sum(-1)
    carried = slide = None
    if variation.drift is not None and variation.tilt is not None:
        carried = variation.drift + offsets @ variation.tilt.T
    if variation.push is not None and variation.turn is not None:
        toward = gauges(dist, offsets)
        face, gauge = toward.argmax(-1), toward.max(-1)
        change = gauge * variation.push[face] + (variation.turn[face] * offsets).sum(-1)
        slide = jnp.where(gauge > 0, 1 / region.slack[face], 0) * change
        score = score + slide * ((dist.dimension + 1).astype(z.dtype) - (z * y).sum(-1))
    return Effect(score, carried, slide)


@functools.singledispatch
def effect_of(dist: Prepared, tangent: Tangent, offsets: jax.Array) -> Effect:
    assert isinstance(dist, Dense)
    return effect_at(dist, linearise(dist, tangent), offsets)
