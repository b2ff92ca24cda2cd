"""How the distribution moves when its arguments do: the linear map behind every derivative.

A draw `x` stays where it is as far as it can, and the density carries the change as a score. It
must move in two cases. If the support moves, it follows. If constraints move, it slides along its
ray from the reference point, at the velocity `-(x - reference) d(gauge)`, where the gauge is 1 on
the boundary. Then, for a continuous `f`,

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
from jax_lin_ess._numerics.autodiff import behind_a_rule, first_order_only
from jax_lin_ess.prepare.covariance import Directions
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
    moves_constraints: bool = dataclasses.field(metadata={"static": True})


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
        with_zeros(problem), support, (constraints or support) and dist.region.num_constraints > 0
    )


class Variation(NamedTuple):
    """Affine maps of a point, all linear in the tangent. `offset` is `x - reference`."""

    slope: jax.Array  # the log density changes by a constant + slope @ y + y @ stretch @ y,
    stretch: jax.Array  # where y = z - centre
    drift: jax.Array | None  # the support carries x by drift + shear @ offset
    shear: jax.Array | None
    push: jax.Array | None  # there the slacks change by push + turn @ offset
    turn: jax.Array | None

    def at_reference(self, centre: jax.Array) -> jax.Array:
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

    # `x - mean` is `W y` plus the reference point's offset from the mean.
    axes, pull = Directions(W, V.T), V.T @ region.centre - force
    point = Directions((region.reference - problem.mean)[:, None], pull[:, None])
    stretch = problem.cov.bilinear_tangent(d.cov, axes, axes) / 2
    slope = V @ d.mean + problem.cov.bilinear_tangent(d.cov, axes, point)[:, 0]
    slope = slope - W.T @ (multipliers @ d_rows)

    drift = shear = push = turn = None
    d_level = d_rows @ region.reference + d_offsets
    if tangent.moves_support:
        drift, shear = -E @ d_level, -E @ d_rows
        if not dist.full_rank:
            off_support = jnp.eye(len(W), dtype=W.dtype) - E @ rows - W @ V
            off_support = jnp.where(support.singular, off_support, 0)
            moved = d.mean + problem.cov.tangent_times(d.cov, point.forces)[:, 0]
            drift = drift + off_support @ moved
            shear = shear + off_support @ problem.cov.tangent_times(d.cov, axes.forces) @ V
    if tangent.moves_constraints:
        push, turn = d_level[support.rows], d_rows[support.rows]
        if drift is not None and shear is not None:
            push, turn = push + rows[support.rows] @ drift, turn + rows[support.rows] @ shear
        push, turn = support.scale * push, support.scale[:, None] * turn
    return Variation(slope=slope, stretch=stretch, drift=drift, shear=shear, push=push, turn=turn)


@jax.custom_jvp
def differentiable_map(dist: Dense) -> _Affine:
    """`point` and `W` of `x = point + W (z - centre)`, differentiable with `centre` held fixed."""
    return behind_a_rule((dist.region.reference, dist.region.standard.basis), dist.problem)


@own_arithmetic
def _differentiable_map_jvp(
    primals: tuple[Dense], tangents: tuple[Dense]
) -> tuple[_Affine, _Affine]:
    (dist,) = first_order_only(primals)
    (point, W), variation = (
        differentiable_map(dist),
        linearise(dist, read_tangent(dist, tangents[0])),
    )
    d_point, d_W = (
        W @ variation.at_reference(dist.region.centre),
        W @ variation.stretch,
    )
    if variation.drift is not None and variation.shear is not None:
        d_point, d_W = d_point + variation.drift, d_W + variation.shear @ W
    return (point, W), (d_point, d_W)


differentiable_map.defjvp(_differentiable_map_jvp, symbolic_zeros=True)


class Effect(NamedTuple):
    """What the variation does to each of some points."""

    score: jax.Array  # (points,), less its value at the reference point, which may dwarf the rest
    carried: jax.Array | None  # (points, n), the velocity of the support
    slide: jax.Array | None  # (points,), the relative speed along the ray

    def velocity(self, offsets: jax.Array) -> jax.Array | None:
        along = None if self.slide is None else self.slide[:, None] * offsets
        parts = [part for part in (self.carried, along) if part is not None]
        return sum(parts[1:], parts[0]) if parts else None


def gauges(dist: Dense, offsets: jax.Array) -> jax.Array:
    affine = dist.region.fitted
    return dist.region.gauge(affine, offsets @ affine.inverse.T)


def effect_at(dist: Dense, variation: Variation, offsets: jax.Array) -> Effect:
    region = dist.region
    y, centre = offsets @ region.standard.inverse.T, region.centre * dist.support.nonzero
    z = centre + y
    score = y @ variation.slope + ((y @ variation.stretch) * y).sum(-1)
    carried = slide = None
    if variation.drift is not None and variation.shear is not None:
        carried = variation.drift + offsets @ variation.shear.T
    if variation.push is not None and variation.turn is not None:
        toward = gauges(dist, offsets)
        constraint, gauge = toward.argmax(-1), toward.max(-1)
        change = gauge * variation.push[constraint] + (variation.turn[constraint] * offsets).sum(-1)
        slide = jnp.where(gauge > 0, 1 / region.slack[constraint], 0) * change
        score = score + slide * ((dist.dimension + 1).astype(z.dtype) - (z * y).sum(-1))
    return Effect(score, carried, slide)


@functools.singledispatch
def effect_of(dist: Prepared, tangent: Tangent, offsets: jax.Array) -> Effect:
    assert isinstance(dist, Dense)
    return effect_at(dist, linearise(dist, tangent), offsets)
