"""Put the arrays that a run carries where its programs will leave them.

A program is compiled again for arguments that lie elsewhere, so this saves a second compilation.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jax_lin_ess.numerics.devices import committed_sharding
from jax_lin_ess.numerics.tracing import runs_now

T = TypeVar("T")

SMALL_BLANK = 2**20
"""Up to this many zeros are quicker to copy from the host than a program for them is to compile."""


def device_of(mesh: Mesh | None, like: jax.Array) -> "jax.Device":
    """One on which an eager run takes place."""
    if mesh is not None:
        return mesh.local_devices[0]
    with jax.core.eval_context():
        array = like if committed_sharding(like) else jax.device_put(0)
    return next(iter(array.devices()))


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
