"""The paper's affine reduction, as its formulas stand.

The samplers use the whitened form in `formulas/reduction.py`, which never makes the matrix `F`.
"""

from __future__ import annotations  # so that `help` shows short types

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess.api.arrays import Numbers, result_dtype
from jax_lin_ess.api.labels import check_labels
from jax_lin_ess.api.placement import public
from jax_lin_ess.api.reading import read_problem
from jax_lin_ess.formulas.arrays import epsilon, reciprocal
from jax_lin_ess.formulas.problem import Problem
from jax_lin_ess.prepare.sizes import check_size
from jax_lin_ess.prepare.tracing import compiled, to_jax


class Reduction(NamedTuple):
    """A named tuple for `x = F y + g`, where `y ~ N(0, cov)` subject to `H y + k >= 0`.

    Attributes:
        E: `cov C' (C cov C')^-1`, of shape `(n, p)` for `p` equalities.
        F: `I - E C`, of shape `(n, n)`.
        g: `F mean - E d`, of shape `(n,)`.
        H: `A F`, of shape `(m, n)` for `m` inequalities.
        k: `A g + b`, of shape `(m,)`.
    """

    E: jax.Array
    F: jax.Array
    g: jax.Array
    H: jax.Array
    k: jax.Array


def _is_fixed(C: jax.Array, cov: jax.Array, E: jax.Array, F: jax.Array) -> jax.Array:
    """Whether each equality has no variance left, but for the rounding of `C F` and of `cov`.

    A row that is nearly parallel to others, and that the pseudo-inverse has dropped, has some.
    """
    left, variances, eps = C @ F, jnp.diag(cov), epsilon(C)
    rounding_of_left = 16 * eps * (abs(C) + abs(C) @ abs(E) @ abs(C))
    allowed = (rounding_of_left**2 + 16 * eps * left**2) @ variances
    return (left @ cov * left).sum(1) <= allowed


@compiled()
def _reduce(problem: Problem) -> Reduction:
    mean, C, d, A, b = map(jnp.asarray, (problem.mean, problem.C, problem.d, problem.A, problem.b))
    cov = jnp.diag(problem.spread) if problem.is_diagonal else problem.spread
    cov = (cov + cov.T) / 2

    # Each row is divided by the standard deviation that it would have if its terms were
    # independent. Then the rank does not depend on the scale of a row, and the matrix has a
    # rounding of its own.
    row_sd = jax.lax.stop_gradient(jnp.sqrt(C**2 @ jnp.diag(cov)))
    scaled = reciprocal(row_sd)[:, None] * C
    # An extra eigenvalue of one keeps the pseudo-inverse from inverting a matrix of pure rounding.
    gram = jax.scipy.linalg.block_diag(scaled @ cov @ scaled.T, jnp.ones((1, 1), C.dtype))
    inverse = jnp.linalg.pinv(gram, rtol=4 * epsilon(C), hermitian=True)[:-1, :-1]
    E = cov @ scaled.T @ inverse * reciprocal(row_sd)
    # One step of Newton's iteration for the inverse regains the digits that `C cov C'` has lost.
    E = E + E @ (jnp.eye(len(C), dtype=C.dtype) - C @ E)
    F = jnp.eye(len(mean), dtype=C.dtype) - E @ C
    g = F @ mean - E @ d

    # `C cov C'` may have lost half the digits, so only a miss greater than that is a contradiction.
    terms = abs(C) @ (abs(g) + abs(mean)) + abs(d) + row_sd
    is_met = abs(C @ g + d) <= epsilon(C) ** 0.5 * terms
    g = jnp.where(jnp.all(is_met & _is_fixed(C, cov, E, F)), g, jnp.nan)
    return Reduction(E, F, g, A @ F, A @ g + b)


@public
def affine_reduction(
    mean: Numbers,
    cov: Numbers,
    *,
    A: Numbers | None = None,
    b: Numbers | None = None,
    C: Numbers | None = None,
    d: Numbers | None = None,
) -> Reduction:
    """Remove the equalities from a problem, as Adams et al. (2025) do.

    It is plain JAX, with derivatives of every order. Dependent rows of `C` are allowed: the
    inverse in `E` is then a pseudo-inverse. The formulas lose half the digits of the float type,
    and `cov` is not checked. `constrained_normal` has neither limit.

    Args:
        mean, cov, A, b, C, d: As in `constrained_normal`.

    Returns:
        A `Reduction`. Its `g` and `k` are NaN if the equalities contradict each other, or are
        too nearly parallel for the float type.

    Example:
        >>> import jax_lin_ess as le
        >>> print(le.affine_reduction([0, 0], 1, C=[1, 1], d=-2).g.round(3))
        [1. 1.]
    """
    arguments = {"cov": cov, "A": A, "b": b, "C": C, "d": d}
    problem = read_problem(mean, arguments)
    n = problem.num_variables
    check_labels({"mean": mean, **arguments}, n)
    check_size("The matrix `F`", (n, n))
    return _reduce(to_jax(problem, result_dtype(mean, arguments)))
