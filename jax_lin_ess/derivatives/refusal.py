"""Refuse derivatives that would be wrong."""

import functools
from typing import NoReturn, TypeVar

import jax

from jax_lin_ess.numerics.tracing import is_concrete

T = TypeVar("T")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, tree: T) -> T:
    return tree


@_refuse.defjvp
def _refuse_jvp(message: str, primals: tuple[T], tangents: tuple[T]) -> NoReturn:
    raise TypeError(message)


def not_differentiable(tree: T, message: str) -> T:
    """`tree`, unless it is being differentiated: that raises a `TypeError` with `message`."""
    return tree if is_concrete(tree) else _refuse(message, tree)


def first_order_only(tree: T) -> T:
    """For the primals of a derivative rule whose own derivative would be wrong."""
    return not_differentiable(
        tree,
        "jax_lin_ess has first derivatives only. For curvature, take finite differences of the "
        "gradient with a fixed key, or use an optimiser that needs only gradients.",
    )
