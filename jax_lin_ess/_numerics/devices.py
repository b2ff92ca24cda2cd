"""Devices and meshes: where a public function leaves its results, and a run its arrays.

A program is compiled again for arguments that lie elsewhere. So a run's arrays start where its
programs will leave them.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.sharding import GSPMDSharding
from jax.sharding import AbstractMesh, AxisType, Mesh
from jaxlib.xla_client import HloSharding, execution_stream_id

from jax_lin_ess._numerics.arrays import own_arithmetic, shared
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import is_concrete, runs_now

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")


def committed_sharding(*trees: object) -> jax.sharding.Sharding | None:
    """That of the first array which its owner has put on one particular device."""
    for leaf in jax.tree.leaves(trees):
        if (
            isinstance(leaf, jax.Array)
            and is_concrete(leaf)
            and leaf.committed
            and len(leaf.devices()) == 1
        ):
            return jax.sharding.SingleDeviceSharding(*leaf.devices())
    return None


def _uncommitted(leaf: jax.Array) -> jax.Array:
    if not committed_sharding(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            shared(np.asarray(raw_key(leaf))), impl=jax.random.key_impl(leaf)
        )
    return jax.device_put(np.asarray(leaf))


def _mesh_of(leaf: object) -> AbstractMesh:
    return jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else AbstractMesh((), ())


def explicit_mesh(*trees: object) -> AbstractMesh | None:
    """The mesh that is set, or that of an array, if it has axes on which types are checked."""
    meshes = jax.sharding.get_abstract_mesh(), *map(_mesh_of, jax.tree.leaves(trees))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _retyped(leaf: jax.Array, spec: jax.P) -> jax.Array:
    """`leaf` as an array of the current mesh, unless it is a plain constant."""
    return leaf if is_concrete(leaf) and _mesh_of(leaf).empty else jax.sharding.reshard(leaf, spec)


def _without_mesh(leaf: jax.Array) -> jax.Array:
    """`leaf` where it lies, but typed as on no mesh. It then combines with arrays of any mesh, and
    can be indexed, which an explicitly split array cannot."""
    if _mesh_of(leaf).empty:
        return leaf
    if not is_concrete(leaf):  # a `switch` has the type of its first branch, and XLA removes it
        return jax.lax.switch(1, [lambda: jnp.zeros(leaf.shape, leaf.dtype), lambda: leaf])
    if not isinstance(leaf.sharding, jax.NamedSharding) or not leaf.is_fully_addressable:
        return leaf
    tiles = np.floor_divide(leaf.shape, leaf.sharding.shard_shape(leaf.shape))
    layout = HloSharding.iota_tile(tiles.tolist()) if tiles.prod() > 1 else HloSharding.replicate()
    return jax.device_put(leaf, GSPMDSharding(list(leaf.sharding.mesh.devices.flat), layout))


def public(function: Callable[P, T], returns_chains: bool = False) -> Callable[P, T]:
    """Run `function` under `own_arithmetic` and with automatic mesh axes, and leave its results
    where its input lies. With `returns_chains`, the first is split over the `mesh` argument."""
    function = own_arithmetic(function)

    def on_explicit_mesh(mesh: AbstractMesh, /, *args: P.args, **kwargs: P.kwargs) -> T:
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            args, kwargs = jax.tree.map(lambda leaf: _retyped(leaf, jax.P()), (args, kwargs))
            leaves, structure = jax.tree.flatten(function(*args, **kwargs))
        specs = [jax.P()] * len(leaves)
        if returns_chains and kwargs.get("mesh"):
            specs[0] = jax.P(mesh.explicit_axes)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.tree.unflatten(structure, map(_retyped, leaves, specs))

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        # To flatten a distribution that is still `unprepared` would prepare it.
        placed = [a for a in args if not hasattr(a, "unprepared")]
        leaves, given_mesh = jax.tree.leaves((placed, kwargs)), kwargs.get("mesh")
        home = committed_sharding(leaves)
        if given_mesh and home:
            args, kwargs = jax.tree.map(_uncommitted, (args, kwargs))
        if mesh := explicit_mesh([leaf for leaf in leaves if not is_concrete(leaf)]):
            return on_explicit_mesh(mesh, *args, **kwargs)
        if isinstance(given_mesh, Mesh) and given_mesh.explicit_axes:
            return jax.tree.map(_without_mesh, function(*args, **kwargs))
        if given_mesh or home is None:
            return function(*args, **kwargs)
        with jax.default_device(*home.device_set):
            result = function(*args, **kwargs)
        with jax.core.eval_context():
            return jax.tree.map(lambda a: jax.device_put(a, home) if is_concrete(a) else a, result)

    return wrapped


SMALL_BLANK = 2**20
"""Up to this many zeros are quicker to copy from the host than a program for them is to compile."""


def device_of(mesh: Mesh | None, like: jax.Array) -> "jax.Device":
    """One on which an eager run takes place."""
    if mesh is not None:
        return mesh.local_devices[0]
    with jax.core.eval_context():
        array = like if committed_sharding(like) else jax.device_put(0)
    return next(iter(array.devices()))


def cpu_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(program: Callable[[T], R], inputs: list[T], cores: int) -> list[R]:
    """`program` of each, on so many `cores` of a CPU. It does not wait for the results.

    XLA runs a loop of small kernels on one core, and the programs of one stream in turn.
    """
    results = []
    for index, each in enumerate(inputs):
        with execution_stream_id(index % cores):
            results.append(program(each))
    return results


def _sharding(mesh: Mesh | None, axis: int | None, like: jax.Array) -> jax.sharding.Sharding | None:
    if mesh is None:
        return committed_sharding(like)
    return jax.NamedSharding(
        mesh, jax.P() if axis is None else jax.P(*[None] * axis, mesh.axis_names)
    )


def placed(tree: T, mesh: Mesh | None, axis: int | None, like: jax.Array) -> T:
    """`tree` with its `axis` split over `mesh`, or without one on the device of `like`."""
    return jax.device_put(tree, _sharding(mesh, axis, like))


def blank(shape: tuple[int, ...], mesh: Mesh | None, like: jax.Array) -> jax.Array:
    """Zeros, with the first axis split over `mesh`."""
    if math.prod(shape) <= SMALL_BLANK and runs_now():
        return jax.device_put(
            np.zeros(shape, like.dtype), _sharding(mesh, 0, like), may_alias=False
        )
    return jnp.zeros(shape, like.dtype, device=_sharding(mesh, 0, like))
