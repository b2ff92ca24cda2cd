"""The slope of a probability in a limit that lies in a tail, where no draw comes near it.

The slope of the estimate is then right only in absolute terms. A copula with mixed margins needs it
in relative terms. The true slope is the integral over the face, which is that over a thin slab
around it, divided by the slab's width. It is used where the two disagree.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jax_lin_ess.formulas.arrays import Array, epsilon
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.prepare.tracing import own_arithmetic
from jax_lin_ess.probability.control import only_if, recomputed
from jax_lin_ess.probability.integral import Method, integrate
from jax_lin_ess.probability.polytopes import Polytopes, fading, log_probability

IN_TAIL = 0.05
MISSED = 0.02
"""A limit is in a tail if the slope of the log probability in it is under the first. Its face is
believed if that differs from the slope by the share of the second. Each test fades out or in as far
as twice its value, so that the result is smooth."""

MOST_ROWS = 64
"""Each face is an integral of its own. With more rows than this, none is integrated."""

FACE_DRAWS = 1024


def _with_limits(polytopes: Polytopes, limits: jax.Array) -> Polytopes:
    """`limits` has the shape `(members, 2, m)`, with the lower ones first."""
    integrand = polytopes.task.integrand._replace(low=limits[:, 0], high=limits[:, 1])
    return polytopes._replace(task=polytopes.task._replace(integrand=integrand))


def _log_faces(method: Method, polytopes: Polytopes, limits: jax.Array, is_wanted: Array) -> Array:
    """The log integral over the face of each limit, where that is wanted. It is `inf` if that
    fails."""
    m, half_width = limits.shape[-1], epsilon(limits) ** (1 / 3)
    method = method._replace(num_draws=min(method.num_draws, FACE_DRAWS), may_turn=False)

    def of_face(index: jax.Array) -> jax.Array:
        side, row = jnp.divmod(index, m)
        middle = jnp.where(is_wanted[:, side, row], limits[:, side, row], 0)
        slab = middle[:, None] + jnp.array([-half_width, half_width], limits.dtype)
        moved = jnp.where(jnp.arange(m) == row, slab[..., None], limits)
        task = _with_limits(polytopes, moved).task
        guess = jax.tree.map(jnp.zeros_like, task.guess)
        # Any other key gives independent shifts.
        found = integrate(method, task._replace(guess=guess, key=task.key ^ np.uint32(0x55555555)))
        log_value = found.log_value - jnp.log(constant(slab[:, 1] - slab[:, 0]))
        return jnp.where(found.efficiency > 0, log_value, np.inf)

    def if_wanted(index: jax.Array) -> Array:
        wanted = is_wanted.reshape(len(limits), -1)[:, index].any()
        return only_if(wanted, lambda: recomputed(of_face)(index), 0 * limits[:, 0, 0])

    return jax.lax.map(if_wanted, jnp.arange(2 * m, dtype=np.int32)).T.reshape(limits.shape)


def _missed_slopes(method: Method, polytopes: Polytopes) -> jax.Array:
    """What the slope of the log probability lacks, in each limit of the integrand."""
    integrand, slabs = polytopes.task.integrand, polytopes.slabs
    limits = jnp.stack([integrand.low, integrand.high], 1)

    def log_integral(change: jax.Array) -> Array:
        low, high = (
            end + polytopes.slabs_per_unit * change[:, side] for side, end in enumerate(slabs[1:])
        )
        moved = _with_limits(
            polytopes._replace(slabs=slabs._replace(low=low, high=high)), limits + change
        )
        return log_probability(method, moved, is_relative=True).log_value

    value, pull_back = jax.vjp(log_integral, jnp.zeros_like(limits))
    outward = jnp.array([[-1], [1]], limits.dtype)
    slopes, value = outward * pull_back(jnp.ones_like(value))[0], value[:, None, None]

    # The logarithms must be good to well within `MISSED`, and a slab must have a width.
    has_digits = (epsilon(value) * jnp.abs(value) < MISSED / 64) & (
        jnp.abs(limits) < epsilon(value) ** -0.5
    )
    is_wanted = (abs(slopes) < 2 * IN_TAIL) & has_digits
    log_faces = _log_faces(method, polytopes, limits, is_wanted)
    is_wanted = is_wanted & (log_faces < np.inf)
    true = jnp.exp(jnp.where(is_wanted, log_faces - value, 0))
    is_near = abs(slopes - true) < 2 * MISSED * true
    miss = jnp.where(is_near, abs(slopes / jnp.where(is_near, true, 1) - 1) / MISSED, 2)
    trust = fading(abs(slopes) / IN_TAIL - 1) * (1 - fading(miss - 1))
    return outward * jnp.where(is_wanted, trust * (true - slopes), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(method: Method, polytopes: Polytopes, limits: Array) -> jax.Array:
    return jnp.zeros_like(polytopes.log_whole)


@own_arithmetic
def _zero_jvp(
    method: Method, primals: tuple[Polytopes, Array], tangents: tuple[Polytopes, Array]
) -> tuple[jax.Array, jax.Array]:
    zeros = _zero(method, *primals)
    if isinstance(tangents[1], SymbolicZero):
        return zeros, jnp.zeros_like(zeros)
    return zeros, (_missed_slopes(method, primals[0]) * tangents[1]).sum((1, 2))


_zero.defjvp(_zero_jvp, symbolic_zeros=True)


def slopes_in_tails(method: Method, polytopes: Polytopes, limits: Array | None) -> Array | float:
    """Zeros to add to the log probabilities, whose derivative is what those miss.

    `limits`, of shape `(members, 2, m)`, must change as the integrand's do when the user's own
    limits change, and not with any other argument. It is None if those are known.
    """
    if limits is None or limits.shape[-1] > MOST_ROWS:
        return 0.0
    return _zero(method, polytopes, limits)
