import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_lin_ess._numerics.provenance import as_multiple

BASE = np.array([1.0, -2, 0, 4])

FORMULAS = {
    "constant": (lambda s, v: jnp.arange(4.0) * 2 + 1, "constant"),
    "scaled": (lambda s, v: jnp.exp(s) * BASE, "scaled"),
    "divided": (lambda s, v: -jnp.asarray(BASE) / s**2 * v[0], "scaled"),
    "two multiples": (lambda s, v: s * BASE + v.sum() * BASE, "scaled"),
    "shifted": (lambda s, v: s * BASE + 1, None),
    "two directions": (lambda s, v: s * BASE + v[0] * BASE[::-1], None),
    "elementwise": (lambda s, v: v * BASE, None),
    "stacked": (lambda s, v: jnp.concatenate([s * BASE[:2], v[0] * BASE[2:]]), None),
    "rounded": (lambda s, v: (s * BASE).astype(int).astype(float) + s * BASE[::-1], None),
}


def verdict(array):
    found = as_multiple(array)
    return found and ("scaled" if found.scaled else "constant")


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize(
    "wrap", [jax.jit, lambda f: jax.jit(jax.grad(f, (0, 1))), lambda f: jax.grad(f, (0, 1))]
)
def test_only_a_multiple_is_taken_for_one(name, wrap):
    (formula, want), got = FORMULAS[name], []

    def program(s, v):
        got.append(verdict(formula(s, v)))
        return s

    wrap(program)(0.5, jnp.arange(1.0, 5))
    assert got == [want]


def test_a_constant_that_is_differentiated_is_none():
    got = []

    def inner(values, scale):
        got.extend([verdict(values), verdict(scale * values)])
        return values.sum()

    jax.jit(lambda scale: jax.grad(inner)(jnp.asarray(BASE), scale))(2.0)
    assert got == [None, None]
