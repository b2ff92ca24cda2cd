"""The integral over the region of a prepared problem, in the coordinates that whiten its fit."""

from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, namespace, norm_or_one, reciprocal
from jax_lin_ess.formulas.problem import ABSENT
from jax_lin_ess.formulas.propagation import Integrand
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value
from jax_lin_ess.formulas.truncated import FAR
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.probability.differentiable import Reduced, Traced
from jax_lin_ess.probability.integral import Method, Task
from jax_lin_ess.probability.lattice import Integral
from jax_lin_ess.probability.near_one import Slabs
from jax_lin_ess.probability.polytopes import Polytopes, log_probability
from jax_lin_ess.probability.tails import slopes_in_tails


class _Rows(NamedTuple):
    """Intervals `-slack[0] <= G a <= slack[1]` of the whitened frame, with no derivatives."""

    G: Array  # (m, r)
    slack: Array  # (m, 2)
    numbers: Array  # (m, 2), of the two constraints
    per_slack: Array  # (m, 2), what turns the user's slack into this one


def _rows(dist: Prepared, may_part: bool) -> _Rows:
    """If the two rows of an interval `may_part`, its upper side becomes a row of its own.

    Opposite rows stop being parallel when `A` moves. The two-sided intervals come first.
    """
    xp, frame, structure = namespace(dist), dist.geometry.whitened, dist.structure
    lower, upper, per_unit = structure.lower_sides, structure.upper_sides, reciprocal(frame.unit)
    rows = _Rows(
        G=frame.G,
        slack=xp.stack([-frame.low, frame.high], 1),
        numbers=xp.stack([lower, upper], 1),
        per_slack=xp.stack([per_unit, per_unit * structure.ratio], 1),
    )
    if not may_part:
        return rows
    are_bounds = (lower >= dist.problem.first_bound) & (upper == lower + len(dist.point))
    leaves = (upper != ABSENT) & ~are_bounds
    stays = rows._replace(slack=xp.where(xp.stack([leaves & False, leaves], 1), np.inf, rows.slack))
    slack = xp.where(xp.stack([leaves, leaves & False], 1), rows.slack[:, ::-1], np.inf)
    own = _Rows(-rows.G, slack, rows.numbers[:, ::-1], rows.per_slack[:, ::-1])
    return jax.tree.map(lambda a, b: xp.concatenate([a, b[: frame.num_two_sided]]), stays, own)


def log_whole(form: Reduced) -> Array:
    """The integral over `v` without the inequalities, divided by `(2 pi)^(r / 2)`."""
    xp, root = namespace(form), inverse_root(form.precision)
    return ((form.gradient @ root) ** 2).sum() / 2 + xp.log(diagonal(root)).sum()


class Region(NamedTuple):
    polytope: Polytopes  # without the axis of a batch
    limits: Array | None  # as for `tails.slopes_in_tails`
    log_jacobian: Array  # of the whitened frame's coordinates to `v`


def region_of(
    dist: Prepared, form: Reduced, traced: Traced, key: Array, is_relative: bool
) -> Region:
    """With `is_relative`, the origin is the point as it was stored. In a far tail the whole
    distribution may lie within its rounding, and a density is measured from there."""
    xp, problem, frame = namespace(dist), dist.problem, dist.geometry.whitened
    rows, D = _rows(dist, traced.rows), frame.directions
    is_end = rows.slack < FAR
    per_slack = xp.where(is_end, rows.per_slack, 0)
    numbers = xp.where(is_end, rows.numbers, ABSENT)
    slack = per_slack * xp.where(
        is_end, problem.slacks(numbers.ravel(), form.point).reshape(-1, 2), 0
    )
    slack = xp.where(is_end, slack if is_relative else with_value(slack, rows.slack), FAR)

    G, in_v = rows.G, rows.G @ frame.inverse
    if traced.rows or form.moves_basis:
        formula = problem.rows(rows.numbers[:, 0]) * rows.per_slack[:, :1] @ form.basis
        G, in_v = with_value(formula @ D, G), with_value(formula, in_v)
    integrand = Integrand(D.T @ form.precision @ D, form.gradient @ D, G, -slack[:, 0], slack[:, 1])
    # The first sites are the second-order expansion of the log barrier at the origin.
    guess = (rows.slack**-2).sum(1), 1 / rows.slack[:, 0] - 1 / rows.slack[:, 1]
    is_crowded = is_end.any(1).sum() > (~dist.standard.is_padding).sum()

    root = inverse_root(form.precision)
    normals, mean = in_v @ root, -in_v @ root @ (form.gradient @ root)
    sd = norm_or_one(normals)
    low = xp.where(is_end[:, 0], (integrand.low - mean) / sd, -FAR)
    high = xp.where(is_end[:, 1], (integrand.high - mean) / sd, FAR)
    log_jacobian = xp.linalg.slogdet(D)[1]
    polytope = Polytopes(
        task=Task(integrand, guess, is_crowded, key, student=None),
        slabs=Slabs(normals / sd[:, None], low, high),
        log_whole=log_whole(form) - log_jacobian,
        slabs_per_unit=constant(1 / sd),
    )
    limits = None
    if traced.limits:
        offsets = per_slack * xp.where(is_end, problem.offsets(numbers.ravel()).reshape(-1, 2), 0)
        limits = xp.stack([-offsets[:, 0], offsets[:, 1]])
    return Region(polytope, limits, log_jacobian)


def log_region(method: Method, region: Region, is_relative: bool) -> Integral:
    """The log mass. With `is_relative`, the log integral over `v`, as in `log_whole`."""
    polytopes, limits = jax.tree.map(lambda leaf: leaf[None], (region.polytope, region.limits))
    found = log_probability(method, polytopes, is_relative)
    value = found.log_value + slopes_in_tails(method, polytopes, limits)
    return Integral(
        value[0] + is_relative * region.log_jacobian, found.error[0], found.efficiency[0]
    )
