"""Prepare a problem in shapes that do not depend on its values, with no linear program.

The constraints are taken as they were written: each row of `C` is an equality, each row of `A` an
interval with one end, and the bounds of a variable an interval. Two known rows that are opposite
make one too. This runs on the device if there is a `start`, and otherwise in NumPy on a whole
batch, as the first try of the callback.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.errors import Status
from jax_lin_ess.formulas.arrays import Array, namespace, norm, reciprocal
from jax_lin_ess.formulas.check import is_clearly_inside
from jax_lin_ess.formulas.geometry import Geometry, attempt
from jax_lin_ess.formulas.problem import ABSENT, Problem, Rounding, Structure
from jax_lin_ess.formulas.proposal import count_closing
from jax_lin_ess.formulas.reduction import Layout, reduce
from jax_lin_ess.formulas.root import Root, is_singular, square_root
from jax_lin_ess.prepare.prepared import fits_in, status_of
from jax_lin_ess.prepare.sizes import check_size, wants_free_part
from jax_lin_ess.prepare.system import ROW_ROUNDINGS, SUPPORT_ANGLES
from jax_lin_ess.prepare.tracing import is_known


class Outcome(NamedTuple):
    status: Array
    root: Root
    structure: Structure
    geometry: Geometry


def _opposite_rows(A: Array) -> np.ndarray:
    """The pairs of known rows that are opposite, with no third along them. Shape `(pairs, 2)`."""
    if not is_known(A) or not A.size:
        return np.zeros((0, 2), int)
    rows = np.asarray(A, float)
    lead = rows[np.arange(len(rows)), (rows != 0).argmax(1)]
    scaled = rows * reciprocal(lead)[:, None] + 0.0  # which turns -0 into 0
    groups = defaultdict(list)
    for index, direction in enumerate(scaled):
        groups[direction.tobytes()].append(index)
    pairs = [pair for pair in groups.values() if len(pair) == 2 and np.sign(lead[pair]).prod() < 0]
    return np.array(pairs, int).reshape(-1, 2)


def as_written(problem: Problem, root: Root | None) -> tuple[Structure, Layout]:
    """The structure, from the shapes and from whichever of the bounds and the `root` are known.

    A bound that is known to be infinite is left out, and known equal bounds are an equality.
    """
    n, p = problem.num_variables, problem.d.size
    has_lower, has_upper = (
        np.asarray(bound) != end if is_known(bound) else np.ones(n, bool)
        for bound, end in ((problem.lower, -np.inf), (problem.upper, np.inf))
    )
    is_equal = np.zeros(n, bool)
    if is_known(problem.lower, problem.upper):
        is_equal = has_lower & has_upper & (np.asarray(problem.lower) == np.asarray(problem.upper))
    lower = problem.first_bound + np.arange(n)
    has_both = has_lower & has_upper & ~is_equal
    pairs = _opposite_rows(problem.A)
    two_sided = np.concatenate([p + pairs, np.stack([lower, n + lower], 1)[has_both]])
    one_sided = [
        p + np.setdiff1d(np.arange(problem.b.size), pairs),
        lower[has_lower & ~has_upper],
        n + lower[has_upper & ~has_lower],
    ]
    lower_sides = np.concatenate([two_sided[:, 0], *one_sided]).astype(np.int32)
    upper_sides = np.full(len(lower_sides), ABSENT, np.int32)
    upper_sides[: len(two_sided)] = two_sided[:, 1]
    ratio = np.ones(len(lower_sides))
    if len(pairs):
        ratio[: len(pairs)] = np.divide(*norm(np.asarray(problem.A, float)[pairs.T]))
    structure = Structure(
        equalities=np.concatenate([np.arange(p), lower[is_equal]]).astype(np.int32),
        lower_sides=lower_sides,
        upper_sides=upper_sides,
        ratio=ratio,
        is_fixed=is_equal,
        is_hidden=np.concatenate([np.zeros(problem.b.size, bool), is_equal, is_equal]),
    )

    is_precision = problem.form == "precision"
    may_be_flat = is_precision if root is None else bool(root.is_flat.any())
    may_be_singular = not is_precision if root is None else bool(is_singular(root))
    width = min(problem.spread.shape)
    dimension = width - len(structure.equalities)
    has_free_part = wants_free_part(len(lower_sides), dimension, may_be_flat)
    rows = len(lower_sides) + len(structure.equalities) if has_free_part else width
    check_size(f"The reduction of {n:,} traced variables", (n, rows))
    return structure, Layout(
        num_two_sided=len(two_sided),
        num_closing=count_closing(len(lower_sides), dimension),
        has_free_part=has_free_part,
        may_be_flat=may_be_flat,
        may_be_singular=may_be_singular,
    )


def is_valid(problem: Problem) -> Array:
    """Whether every entry is finite, but for infinite offsets of inequalities."""
    xp, batch = namespace(problem), problem.mean.shape[:-1]
    checks = [
        ~xp.isnan(array) if name in ("b", "lower", "upper") else xp.isfinite(array)
        for name, array in problem.arguments().items()
    ]
    return xp.stack([check.all(tuple(range(len(batch), check.ndim))) for check in checks]).all(0)


def prepare_as_written(
    layout: Layout,
    dtype: DTypeLike,
    clearance: int,
    problem: Problem,
    rounding: Rounding,
    root: Root | None,
    structure: Structure,
    start: Array | None,
) -> Outcome:
    """The status is `FAILED` unless the centre or `start` is inside by `clearance` roundings.

    Pass the `root` if it is at hand.
    """
    xp, valid = namespace(problem), is_valid(problem)
    if root is None:
        root, defects = square_root(problem, rounding.spread)
        valid = valid & ~defects.any()
    error = xp.full_like(root.angle, rounding.constraints)
    noise = xp.where(is_singular(root), SUPPORT_ANGLES * root.angle, 0)
    standard = reduce(problem, root, structure, layout, ROW_ROUNDINGS * error + noise)
    geometry, is_sound = attempt(problem, root, structure, layout, standard)

    frame, margin = geometry.whitened, clearance * error + noise
    is_clear = is_clearly_inside(problem, structure, frame, frame.point, margin)
    if start is not None:
        is_clear = is_clear | is_clearly_inside(problem, structure, frame, start, margin)
    status = status_of(standard, is_sound & is_clear & fits_in(dtype, geometry))
    return Outcome(xp.where(valid, status, np.int32(Status.INVALID)), root, structure, geometry)
