"""The paper's affine reduction, in the paper's letters.

The sampler does not call this: it runs `reduction.condition`, which gives the same `E` and `g`
(a test holds them together). That one decides the rank by a singular value decomposition, whose
derivative is NaN at repeated singular values, and returns a basis where the paper has the projector
`F`. This one is the paper's formulas, so it has derivatives of any order.
"""

from __future__ import annotations  # so that `help` shows short types

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._numerics.arrays import MARGIN, epsilon, reciprocal
from jax_lin_ess._numerics.devices import public
from jax_lin_ess.prepare.arguments import Numbers, check_entries, read_problem, result_dtype
from jax_lin_ess.prepare.labels import check_labels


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
    inverse in `E` is then a pseudo-inverse.

    Args:
        mean, cov, A, b, C, d: As in `constrained_normal`.

    Returns:
        A `Reduction`. Equalities that contradict each other give NaN in its `g` and `k`.

    Example:
        >>> import jax_lin_ess as le
        >>> print(le.affine_reduction([0, 0], 1, C=[1, 1], d=-2).g.round(3))
        [1. 1.]
    """
    dtype = result_dtype(mean, cov, A, b, C, d)
    constraints = {"A": A, "b": b, "C": C, "d": d}
    problem = read_problem(mean, {"cov": cov}, constraints)
    check_labels({"mean": mean, "cov": cov, **constraints}, len(problem.mean))
    check_entries(problem.arguments())
    problem = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), problem)
    mean, A, C, d = problem.mean, problem.A, problem.C, problem.d
    cov = problem.cov.matrix()

    # Unit rows make the rank independent of how each equality is scaled.
    size = jax.lax.stop_gradient(jnp.sqrt(C**2 @ jnp.diag(cov)))
    unit = reciprocal(size)[:, None] * C
    inverse = jnp.linalg.pinv(unit @ cov @ unit.T, rtol=MARGIN * epsilon(C), hermitian=True)
    E = cov @ unit.T @ inverse * reciprocal(size)[None]
    E = E + E @ (jnp.eye(len(C), dtype=dtype) - C @ E)  # regains digits lost by squaring C
    F = jnp.eye(len(mean), dtype=dtype) - E @ C
    g = F @ mean - E @ d
    allowed = epsilon(C) ** 0.5 * (abs(C) @ (abs(g) + abs(mean)) + abs(d) + size)
    g = jnp.where(jnp.all(abs(C @ g + d) <= allowed), g, jnp.nan)
    return Reduction(E, F, g, A @ F, A @ g + problem.b)
