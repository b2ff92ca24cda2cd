"""Give a block of draws the tangents that `variation.py` describes.

Each result has the value that it would have if nothing changed, which is mostly zero. Ordinary
autodiff of a formula in them, such as `f(x) (1 + score)`, then gives the terms of a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.expectations.rules import not_differentiable, zero_tangent
from jax_lin_ess.expectations.variation import Change, effect, split
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled


class Followed(NamedTuple):
    offsets: jax.Array  # (count, n), whose tangent is the velocity
    score: jax.Array  # (count,), zeros whose tangent is the score
    slide: jax.Array  # (count,), zeros whose tangent is the slide
    carry: jax.Array  # (count, n), zeros whose tangent is the velocity of the plane


def _unchanged(dist: Prepared, offsets: jax.Array) -> Followed:
    zeros = jnp.zeros_like(offsets, shape=len(offsets))
    values = Followed(offsets, score=zeros, slide=zeros, carry=jnp.zeros_like(offsets))
    return not_differentiable(values, dist.problem)


@jax.custom_jvp
def follow(dist: Prepared, offsets: jax.Array) -> Followed:
    """`offsets` must have no tangents of their own."""
    return _unchanged(dist, offsets)


@compiled()
def _tangents(dist: Prepared, change: Change, offsets: jax.Array) -> dict[str, Array | None]:
    sampled, free = split(dist, offsets)
    found = effect(dist, change, sampled, free)
    return {"offsets": found.velocity(sampled), **found._asdict()}


def _follow_jvp(
    primals: tuple[Prepared, jax.Array], tangents: tuple[Prepared, jax.Array]
) -> tuple[Followed, Followed]:
    dist, values = primals[0], _unchanged(*primals)
    found = _tangents(dist, Change.of(dist, tangents[0].problem), values.offsets)
    parts = {
        name: zero_tangent(value) if found[name] is None else found[name]
        for name, value in values._asdict().items()
    }
    return values, Followed(**parts)  # type: ignore[arg-type]


follow.defjvp(_follow_jvp, symbolic_zeros=True)
