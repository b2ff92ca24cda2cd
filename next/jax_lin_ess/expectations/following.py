"""Give a block of draws the tangents that `variation.py` describes.

Each result has the value that it would have if nothing changed, which is mostly zero. Ordinary
autodiff of a formula in them, such as `f(x) (1 + score)`, then gives the terms of a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.expectations.rules import not_differentiable, zero_tangent
from jax_lin_ess.expectations.variation import Change, effect, split
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import compiled


class Followed(NamedTuple):
    offsets: jax.Array  # (count, n), whose tangent is the velocity
    score: jax.Array  # (count,), zeros whose tangent is the score
    slide: jax.Array  # (count,), zeros whose tangent is the slide
    carry: jax.Array  # (count, n), zeros whose tangent is the velocity of the support


@jax.custom_jvp
def follow(dist: Prepared, offsets: jax.Array) -> Followed:
    zeros = jnp.zeros_like(offsets, shape=len(offsets))
    return not_differentiable(
        Followed(offsets, zeros, zeros, jnp.zeros_like(offsets)), dist.problem
    )


def _tangents(dist: Prepared, change: Change, offsets: jax.Array) -> tuple[jax.Array | None, ...]:
    sampled, free = split(dist, offsets)
    found = effect(dist, change, sampled, free)
    return found.velocity(sampled), *found  # type: ignore[return-value]


_compiled_tangents = compiled(_tangents)


def _follow_jvp(
    primals: tuple[Prepared, jax.Array], tangents: tuple[Prepared, jax.Array]
) -> tuple[Followed, Followed]:
    dist, offsets = primals
    zeros = jnp.zeros_like(offsets, shape=len(offsets))
    values = not_differentiable(
        Followed(offsets, zeros, zeros, jnp.zeros_like(offsets)), dist.problem
    )
    found = _compiled_tangents(dist, Change.of(dist, tangents[0].problem), values.offsets)
    parts = (
        zero_tangent(value) if part is None else part
        for value, part in zip(values, found, strict=True)
    )
    return values, Followed(*parts)


follow.defjvp(_follow_jvp, symbolic_zeros=True)
