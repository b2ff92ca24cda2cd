"""Helpers for derivative rules that hold to first order only."""

import functools
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jax_lin_ess.prepare.tracing import is_known

Tree = TypeVar("Tree")

FIRST_ORDER = (
    "This has first derivatives only: it is the mode, a draw, or an average over draws. For "
    "curvature, take finite differences of the gradient with a fixed key, or use an optimiser that "
    "needs only gradients."
)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _refuse(message: str, result: Tree, sources: object) -> Tree:
    return result


def _raise(message: str, *_: object) -> NoReturn:
    raise TypeError(message)


_refuse.defvjp(_raise, _raise)


def not_differentiable(result: Tree, sources: object, message: str = FIRST_ORDER) -> Tree:
    """Return `result`. To differentiate it in the `sources` raises a `TypeError`.

    This is a `custom_vjp`, because JAX keeps those everywhere. Past the first order it drops a
    `custom_jvp` that lies inside a `scan`, and would silently differentiate the function behind it.
    """
    return result if is_known(result, sources) else _refuse(message, result, sources)


def zero_tangent(like: jax.Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(like).to_tangent_aval())


@jax.custom_jvp
def tangent_only(tree: Tree) -> Tree:
    """Zeros with the derivatives of `tree`. Unless those are taken, XLA computes nothing."""
    return not_differentiable(jax.tree.map(jnp.zeros_like, tree), tree)


@tangent_only.defjvp
def _tangent_only_jvp(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
    return not_differentiable(jax.tree.map(jnp.zeros_like, primals[0]), primals[0]), tangents[0]
