"""See whether a traced array is a constant, or a constant times one traced number.

Inside `jit` even `jnp.ones(n)` is traced, and so are the indices of `scale * matrix`. But a tracer
records the operation that made it, and that record is followed here. JAX does not document it. If
a version lacks it, nothing is found, and callers take their general route.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.interpreters import ad

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, Array, epsilon, shared

DEEPEST = 24
"""Operations that are followed back, and that an inner `jit` may hold."""

HOMOGENEOUS = {
    "broadcast_in_dim", "convert_element_type", "copy", "div", "mul", "neg", "reshape", "slice",
    "squeeze", "transpose",
}  # fmt: skip
"""These take multiples of constants to a multiple of a constant."""

SUMS = {"add", "add_any", "sub"}
OF_CONSTANTS = {"concatenate", "eq", "iota", "lt", "pad", "scatter", "select_n", "stack", *SUMS}


class Multiple(NamedTuple):
    base: np.ndarray
    scaled: bool  # by a traced number


_Found: TypeAlias = Multiple | None


def _parallel(first: _Found, second: _Found) -> _Found:
    """What spans the two, if one array does."""
    if not first or not second or first.base.shape != second.base.shape or not first.base.any():
        return None
    a, b = first.base.ravel(), second.base.ravel()
    greatest = abs(a).argmax()
    alike = np.allclose(a * (b[greatest] / a[greatest]), b, FEW_ROUNDINGS * epsilon(a), 0)
    return Multiple(first.base, True) if alike else None


def _is_float(like: AbstractValue) -> bool:
    return isinstance(like, ShapedArray) and jnp.issubdtype(like.dtype, jnp.floating)


def _is_number(like: AbstractValue) -> TypeGuard[ShapedArray]:
    return _is_float(like) and getattr(like, "size", 0) == 1


def _or_number(found: _Found, like: AbstractValue) -> _Found:
    """One traced number is a multiple of one, wherever it came from."""
    if (not found or found.scaled) and _is_number(like):
        return Multiple(np.ones(like.shape, like.dtype), True)
    return found


def _through(program: ClosedJaxpr, inputs: list[_Found]) -> list[_Found]:
    constants = [_follow(value, DEEPEST, {}) for value in program.consts]
    jaxpr = program.jaxpr
    found = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(atom: Var | Literal) -> _Found:
        if isinstance(atom, Literal):
            return Multiple(np.asarray(atom.val, atom.aval.dtype), False)  # type: ignore[attr-defined]
        return _or_number(found[atom], atom.aval)

    for equation in jaxpr.eqns:
        outputs = _apply(equation, functools.partial(list, map(read, equation.invars)))
        found.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: JaxprEqn, read: Callable[[], list[_Found]]) -> list[_Found]:
    primitive = getattr(equation.primitive, "prim", equation.primitive)  # JAX 0.12 may wrap it
    name, nothing = primitive.name, [None] * len(equation.outvars)
    if name == "jit" and len(equation.params["jaxpr"].eqns) <= DEEPEST:
        return _through(equation.params["jaxpr"], read())
    if name not in HOMOGENEOUS | OF_CONSTANTS:
        return [*nothing]
    inputs = [each for each in read() if each]
    if len(inputs) < len(equation.invars):
        return [*nothing]
    scaled = any(each.scaled for each in inputs)
    if scaled and name in SUMS:
        return [_parallel(*inputs)]
    result = equation.outvars[0].aval
    if scaled and (name not in HOMOGENEOUS or not _is_float(result) or _is_number(result)):
        return [*nothing]
    with jax.core.eval_context():
        value = primitive.bind(*(each.base for each in inputs), **equation.params)
    return [Multiple(np.asarray(value), scaled)]


def _follow(value: object, depth: int, seen: dict[int, _Found]) -> _Found:
    def back(earlier: object) -> _Found:
        if id(earlier) not in seen:
            seen[id(earlier)] = _follow(earlier, depth - 1, seen)
        return seen[id(earlier)]

    if not isinstance(value, jax.core.Tracer):
        dtype = jax.typeof(value).dtype
        numeric = not jax.dtypes.issubdtype(dtype, jax.dtypes.extended)
        return Multiple(np.asarray(value, dtype), False) if numeric else None
    found, parent = None, getattr(value, "parent", None)
    if depth and hasattr(value, "tangent"):  # a derivative must only scale it, too
        found = back(value.primal)
        if not isinstance(value.tangent, ad.Zero):
            found = _parallel(found, back(value.tangent))
    elif depth and hasattr(parent, "outvars"):
        assert parent
        outputs = _apply(parent, lambda: [*map(back, parent.invars)])
        found = outputs[parent.outvars.index(value.val)]
    elif depth and hasattr(value, "get_const") and (constant := value.get_const()) is not None:
        found = back(constant)
    return _or_number(found, value.aval)


def as_multiple(array: Array) -> Multiple | None:
    if not isinstance(array, jax.core.Tracer):
        return Multiple(np.asarray(array), False)
    found = _follow(array, DEEPEST, {})
    return found if found and (not found.scaled or np.isfinite(found.base).all()) else None


def folded(array: Array) -> Array:
    """In NumPy if it is a constant, and otherwise as it is."""
    found = as_multiple(array)
    return shared(found.base) if found and not found.scaled else array
