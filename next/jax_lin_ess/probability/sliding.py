"""The change of a log integral when its limits move, from draws that do not follow them.

Let each draw `a` slide along its ray from the origin, so that the ray's end stays on the face that
it meets first. If that row's value exceeds its limit by `excess(a)` more than it did, the velocity
is `-a excess(a) / limit`. In `d` dimensions, the divergence theorem makes the change of the log
integral the mean of

    -(d + 1 - a' grad energy(a)) excess(a) / limit,

as long as `excess` is homogeneous of degree one in `a`. The origin must be inside.
"""

from jax_lin_ess.formulas.arrays import Array, namespace, reciprocal


def rates(values: Array, low: Array, high: Array, outward_slope: Array, dimensions: Array) -> Array:
    """What multiplies each row's excess at each draw, of shape `(m, draws)`.

    `values` are those of the rows, and `outward_slope` is `a' grad energy(a)`.
    """
    xp = namespace(values)
    inverse_limits = reciprocal(xp.where(values < 0, low, high))
    is_first = xp.arange(len(values))[:, None] == (values * inverse_limits).argmax(0)
    return xp.where(is_first, inverse_limits, 0) * (outward_slope - dimensions - 1)
