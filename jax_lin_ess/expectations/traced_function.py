"""A Python function as a value: equal to another that does the same operations.

JAX's own caches go by a function's identity. They miss a change in its closure, and give the old
answer. They also compile again for every new lambda, which makes a small call twenty times as slow.
So the function is traced at each call, and compared by its trace.
"""

import typing
from collections.abc import Callable, Hashable, Iterable

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.sharding import AbstractMesh

from jax_lin_ess._numerics.devices import explicit_mesh
from jax_lin_ess._numerics.loops import varying_like
from jax_lin_ess._numerics.tracing import without_tangents

WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class _Same:
    """Stands for an object that cannot be hashed, and equals no other."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _value_key(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        return _jaxpr_key(inner), _value_key(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return type(value), *map(_value_key, value)
    if isinstance(value, jax.Array):
        return _Same(value)
    is_array = hasattr(value, "__array__") and not isinstance(value, type)
    if is_array or isinstance(value, float | complex):  # by its bits, so that -0.0 is not 0.0
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _parameters(equation: JaxprEqn) -> list[tuple[str, object]]:
    """A derivative rule is a new closure in each trace, and is left to `_derivative_key`."""
    if equation.primitive.name in WITH_RULES:
        return [("call_jaxpr", equation.params["call_jaxpr"])]
    return list(equation.params.items())


def _has_rules(value: object) -> bool:
    jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
    return isinstance(jaxpr, Jaxpr) and any(
        e.primitive.name in WITH_RULES or any(map(_has_rules, jax.tree.leaves(e.params)))
        for e in jaxpr.eqns
    )


def _derivative_key(jaxpr: Jaxpr) -> Hashable:
    """Two functions may do the same operations, and have different rules."""

    def pullback(*arguments: jax.Array) -> object:
        def floats(*arguments: jax.Array) -> list[jax.Array]:
            values = jax.core.eval_jaxpr(jaxpr, arguments[:-1], arguments[-1])
            return [v for v in values if jax.dtypes.issubdtype(jax.typeof(v).dtype, np.inexact)]

        values, back = jax.vjp(floats, *arguments)
        return back(values)

    if not _has_rules(jaxpr):
        return None
    try:
        return _value_key(
            jax.make_jaxpr(pullback)(*(v.aval for v in (*jaxpr.constvars, *jaxpr.invars)))
        )
    except (TypeError, ValueError, NotImplementedError):  # it has no such derivative
        return _Same(jaxpr)


def _jaxpr_key(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def names(atoms: Iterable[Var | Literal]) -> Hashable:
        return tuple(
            (
                a.aval,
                _value_key(a.val)
                if isinstance(a, Literal)
                else numbers.setdefault(a, len(numbers)),
            )
            for a in atoms
        )

    head = names(jaxpr.constvars), names(jaxpr.invars)
    body = tuple(
        (e.primitive, names(e.invars), names(e.outvars), _value_key(_parameters(e)))
        for e in jaxpr.eqns
    )
    return head, body, names(jaxpr.outvars)


class Formula:
    """A traced function of one array, without the arrays that it closed over."""

    def __init__(
        self, jaxpr: Jaxpr, outputs: list[jax.ShapeDtypeStruct], mesh: AbstractMesh | None
    ) -> None:
        self.jaxpr, self.outputs, self.mesh = jaxpr, outputs, mesh
        self.key = _jaxpr_key(jaxpr), _derivative_key(jaxpr)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and other.key == self.key

    def __call__(self, constants: list[jax.Array], x: jax.Array) -> list[jax.Array]:
        """`x` and the constants first get the types that the function was traced with."""
        arguments = [*constants[:-1], varying_like(x, lambda: constants[-1])]

        def evaluate(arguments: list[jax.Array]) -> list[jax.Array]:
            return jax.core.eval_jaxpr(self.jaxpr, arguments[:-1], arguments[-1])

        if self.mesh is None:
            return evaluate(arguments)
        specs = [
            typing.cast(ShapedArray, v.aval).sharding.spec
            for v in (*self.jaxpr.constvars, *self.jaxpr.invars)
        ]
        with jax.sharding.use_abstract_mesh(self.mesh):
            values = evaluate(jax.sharding.reshard(arguments, specs))
        return jax.sharding.reshard(values, jax.P())


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[jax.Array]]:
    """Turn the floats written in a function into constants, so that another is no new formula."""
    numbers: dict[Var, jax.Array] = {}

    def lifted(atom: Var | Literal) -> Var | Literal:
        dtype = typing.cast(ShapedArray, atom.aval).dtype if isinstance(atom, Literal) else bool
        if not isinstance(atom, Literal) or not jax.dtypes.issubdtype(dtype, np.floating):
            return atom
        variable = Var(atom.aval)
        numbers[variable] = jax.device_put(np.array(atom.val, dtype))
        return variable

    eqns = [e.replace(invars=[*map(lifted, e.invars)]) for e in jaxpr.eqns]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *numbers], eqns=eqns), [*numbers.values()]


def trace(
    f: Callable[[jax.Array], object], like: jax.Array, sources: object
) -> tuple[Formula, list[jax.Array], jax.tree_util.PyTreeDef]:
    """The formula of `f`, its constants, and the structure of its result.

    The points will have the shape of `like`, and be computed from the arrays in `sources`.
    """
    point = varying_like(without_tangents(like), lambda: sources)
    closed, shapes = jax.make_jaxpr(lambda x: f(x), return_shape=True)(point)
    outputs, structure = jax.tree.flatten(shapes)
    jaxpr, numbers = _without_literals(closed.jaxpr)
    constants = [
        c if isinstance(c, jax.Array) else jax.device_put(np.array(c)) for c in closed.consts
    ]
    constants += [*numbers, point]
    return Formula(jaxpr, outputs, explicit_mesh(constants)), constants, structure
