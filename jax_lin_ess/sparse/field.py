"""A Gaussian Markov random field: a sparse precision under equalities alone. All is exact."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, jit, namespace, shared
from jax_lin_ess._numerics.platforms import Platform
from jax_lin_ess._numerics.random import Keys, normal
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess.expectations.jumps import REACH, jump_terms, random_signs
from jax_lin_ess.expectations.pathwise import draw_tangents
from jax_lin_ess.mcmc.choice import candidates
from jax_lin_ess.mcmc.kernel import BATCHED_ROWS, Kernel, Noise, State, Transition
from jax_lin_ess.prepare.covariance import Precision
from jax_lin_ess.prepare.membership import rows_inside
from jax_lin_ess.prepare.perturbation import (
    Effect,
    Tangent,
    effect_of,
    is_zero,
    read_tangent,
    with_zeros,
)
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.sparse.derivatives import Function, T, probed_jumps
from jax_lin_ess.sparse.energy import energy
from jax_lin_ess.sparse.entries import Entries
from jax_lin_ess.sparse.kriging import Kriging
from jax_lin_ess.sparse.problem import Structured, on_plane

BLOCK_NUMBERS = 2**22
"""Drawn in one pass over the factor, which may be much larger."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Field(Structured):
    """`reference` is the conditional mean. It, `scale` and `kriging` are plain functions of the
    arguments, with all their derivatives.

    The precision is `scale * (U + U')`. The entries of `U` start with the diagonal, and
    `problem.cov` holds them times `scale`. Observed variables are rows of `C`, and stay in the
    bounds too.
    """

    U: Entries
    remainder: jax.Array  # what the float type could not hold of the values of `U`
    C: Entries
    kriging: Kriging  # of the precision over `scale`
    scale: jax.Array

    @property
    def dimension(self) -> Array:
        return shared(np.full(self.status.shape, self.rank))

    @property
    def rank(self) -> int:
        return self.num_variables - self.kriging.rows.taken.shape[-1]

    @property
    def num_constraints(self) -> int:
        return 0

    def unit(self) -> Array:
        diagonal = 2 * self.problem.cov.array[: self.num_variables]
        return namespace(diagonal).where((diagonal > 0) & (diagonal < HUGE / 2), diagonal, 1) ** 0.5

    def scatter(self, uniforms: Array) -> Array:
        return 0 * uniforms

    def dense_problem(self) -> Problem:
        upper = self.U.holding(self.problem.cov.array).dense()
        return dataclasses.replace(self.problem, cov=Precision(upper + upper.T), C=self.C.dense())

    def log_density(self, x: Array, error: float) -> Array:
        """It reads nothing of the factor but its log determinant."""
        given = self.U, self.remainder, self.C, self.reference
        return _log_density(self.rank, *given, self.kriging.log_det, self.scale, self.ok, x, error)


@functools.partial(jit, static_argnums=0)
def _log_density(
    rank: int,
    U: Entries,
    remainder: Array,
    C: Entries,
    mean: Array,
    log_det: Array,
    scale: Array,
    ok: Array,
    x: Array,
    error: float,
) -> Array:
    points = x.reshape(-1, len(mean))
    inside = on_plane(C, *without_tangents((mean, points)), error) & jnp.isfinite(points).all(-1)
    offsets = jnp.where(inside[:, None], points - mean, 0)
    value = (log_det + rank * jnp.log(scale)) / 2 - rank * LOG_ROOT_TWO_PI
    value = value - scale * energy(U, remainder, offsets.T)
    value = jnp.where(inside, value, -np.inf)
    usable = ok & (U.values < HUGE / 2).all() & ~jnp.isnan(points).any(-1)
    return jnp.where(usable, value, np.nan).reshape(x.shape[:-1])


@rows_inside.register
def _rows_inside(dist: Field, x: Array, error: float | Array) -> Array:
    return on_plane(dist.C, dist.reference, x, error) & namespace(x).isfinite(x).all(-1)


def _bind(dist: Field, platform: Platform) -> Transition:
    def noise(keys: Keys) -> Noise:
        z = normal(keys, dist.kriging.noise_size, dist.dtype)
        x = dist.kriging.draws(z.reshape(-1, z.shape[-1]).T) * dist.scale**-0.5
        return (x.T.reshape(*z.shape[:2], -1),)

    return Transition(noise, lambda state, x: (State(x[0]), jnp.ones(len(state.a), bool)))


KRIGING = Kernel(
    "kriging", lambda dist: dist, _bind, batched_rows=BATCHED_ROWS, block_numbers=BLOCK_NUMBERS
)


@candidates.register
def _candidates(dist: Field) -> tuple[Kernel, ...]:
    return (KRIGING,)


@read_tangent.register
def _read_tangent(dist: Field, tangent: Field) -> Tangent:
    """Its mean is the conditional one, and its precision is empty if that does not move."""
    values = tangent.problem.cov.array
    values = np.zeros(0, dist.dtype) if is_zero(values) else values  # type: ignore[assignment]
    problem = dataclasses.replace(tangent.problem, mean=tangent.reference, cov=Precision(values))
    return Tangent(with_zeros(problem), moves_support=True, moves_constraints=False)


@effect_of.register
def _effect(dist: Field, tangent: Tangent, offsets: jax.Array) -> Effect:
    """The velocity `-cov dQ offset / 2` changes the covariance by `-cov dQ cov`, as it should."""
    velocity = jnp.broadcast_to(tangent.problem.mean, offsets.shape)
    if tangent.problem.cov.array.size:
        change = dist.U.holding(tangent.problem.cov.array)
        force = change @ offsets.T + change.T @ offsets.T
        velocity = velocity - dist.kriging.solve(force).T / (2 * dist.scale)
    return Effect(0 * offsets[:, 0], velocity, None)


@jump_terms.register
def _jumps(
    dist: Field, f: Function[T], key: jax.Array, offsets: jax.Array, effect: Effect
) -> list[T]:
    return [probed_jumps(f, offsets, random_signs(key, offsets) * REACH / dist.unit(), effect)]


@draw_tangents.register
@jit
def _draw_tangents(dist: Field, tangent: Tangent, key: jax.Array, draws: jax.Array) -> jax.Array:
    velocity = _effect(
        dist, tangent, draws.reshape(-1, dist.num_variables) - dist.reference
    ).carried
    assert velocity is not None
    return velocity.reshape(draws.shape) * jnp.where(jnp.isnan(draws), np.nan, 1).astype(dist.dtype)
