"""Where a public function does its work, and where it leaves its results."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh

from jax_lin_ess.prepare.tracing import is_known, own_arithmetic

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def _mesh_of(leaf: object) -> AbstractMesh:
    return jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else AbstractMesh((), ())


def _explicit_mesh(leaves: list[object]) -> AbstractMesh | None:
    """The mesh that is set, or that of a traced argument, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()] + [_mesh_of(x) for x in leaves if not is_known(x)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _resharded(leaf: jax.Array, spec: jax.P) -> jax.Array:
    """`leaf` as an array of the current mesh, unless it is a plain constant."""
    return leaf if is_known(leaf) and _mesh_of(leaf).empty else jax.sharding.reshard(leaf, spec)


def _with_automatic_axes(
    mesh: AbstractMesh, function: Callable[..., Result], arguments: object, splits_first: bool
) -> Result:
    """Under explicit axes, JAX asks of every operation how its result is sharded. So `function`
    runs with automatic ones, and its results get their types afterwards."""
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        args, kwargs = jax.tree.map(lambda leaf: _resharded(leaf, jax.P()), arguments)
        leaves, structure = jax.tree.flatten(function(*args, **kwargs))
    specs = [jax.P()] * len(leaves)
    if splits_first:
        specs[0] = jax.P(mesh.explicit_axes)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.unflatten(structure, map(_resharded, leaves, specs))


def _without_mesh(leaf: jax.Array) -> jax.Array:
    """A traced `leaf` where it lies, but typed as on no mesh, so that it combines with any array.

    A `switch` has the type of its first branch, and XLA removes it.
    """
    if is_known(leaf) or _mesh_of(leaf).empty:
        return leaf
    return jax.lax.switch(1, [lambda: jnp.zeros(leaf.shape, leaf.dtype), lambda: leaf])


def _home(leaf: object) -> "jax.Device | None":
    """The device of an array that its owner has put on one particular device."""
    if isinstance(leaf, jax.Array) and is_known(leaf) and leaf.committed:
        first, *others = leaf.devices()
        return None if others else first
    return None


def public(
    function: Callable[Arguments, Result], returns_chains: bool = False
) -> Callable[Arguments, Result]:
    """The decorator of public functions.

    Run `function` under `own_arithmetic`, and leave its results where its input lies.

    With `returns_chains`, the first result is split over the chains if the call has a `mesh`.
    """
    function = own_arithmetic(function)

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, mesh = jax.tree.leaves((args, kwargs)), kwargs.get("mesh")
        home = next(filter(None, map(_home, leaves)), None)
        if home and isinstance(mesh, Mesh):
            everywhere = jax.NamedSharding(Mesh(mesh.devices, mesh.axis_names), jax.P())
            args, kwargs = jax.tree.map(
                lambda leaf: jax.device_put(leaf, everywhere) if _home(leaf) else leaf,
                (args, kwargs),
            )
        if explicit := _explicit_mesh(leaves):
            splits_first = returns_chains and mesh is not None
            return _with_automatic_axes(explicit, function, (args, kwargs), splits_first)
        if mesh:
            return jax.tree.map(_without_mesh, function(*args, **kwargs))
        if home is None:
            return function(*args, **kwargs)
        with jax.default_device(home):
            result = function(*args, **kwargs)
        with jax.ensure_compile_time_eval():
            return jax.tree.map(
                lambda leaf: jax.device_put(leaf, home) if is_known(leaf) else leaf, result
            )

    return wrapped
