"""Prepare one known problem in NumPy, in float64. A bad problem raises an error."""

from typing import NamedTuple, NoReturn

import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess.errors import ImproperError, InfeasibleError, SolverError
from jax_lin_ess.formulas.arrays import Array, norm
from jax_lin_ess.formulas.check import is_clearly_inside, keeps_constant
from jax_lin_ess.formulas.geometry import Geometry, attempt
from jax_lin_ess.formulas.linalg import probes
from jax_lin_ess.formulas.membership import origin_is_inside
from jax_lin_ess.formulas.problem import ABSENT, Problem, Rounding, Structure
from jax_lin_ess.formulas.proposal import count_closing
from jax_lin_ess.formulas.reduction import Layout, reduce
from jax_lin_ess.formulas.root import Root, is_singular, square_root
from jax_lin_ess.prepare.feasibility import Conflict, Region, decide, irreducible, simplify
from jax_lin_ess.prepare.padding import without_padding
from jax_lin_ess.prepare.plane import merge_parallel
from jax_lin_ess.prepare.prepared import fits_in
from jax_lin_ess.prepare.sizes import check_size, wants_free_part
from jax_lin_ess.prepare.system import System, has_oblique_support, scaled_system

CLEARANCE = 512
"""A centre whose slacks are this many roundings of their terms needs no linear program."""

DROPPED_ROW_ERROR = 1e-10
"""By this share of its terms, a constraint may fail that follows from thousands of others."""

MANY_EQUALITIES = 200
"""With more, the linear programs come first. Such a problem is as a rule a flux model, which has
hidden equalities, and its sparse programs are quicker than a search that fails."""


class Solved(NamedTuple):
    structure: Structure
    layout: Layout
    geometry: Geometry
    is_sound: bool


def describe(label: tuple[str, int]) -> str:
    name, index = label
    return f"row {index} of {name}" if name in ("A", "C") else f"{name}[{index}]"


def checked_root(problem: Problem, rounding: Rounding) -> Root:
    root, (asymmetry, negativity) = square_root(problem, rounding.spread)
    if asymmetry:
        raise ValueError(
            f"`{problem.form}` is not symmetric: opposite entries differ by {float(asymmetry):.2g} "
            "of the diagonal's size, more than rounding explains. If it is a Cholesky factor, pass "
            "it as `cov_factor`. If it was computed with `inv`, use `solve`, or float64."
        )
    if negativity:
        raise ValueError(
            f"`{problem.form}` is not positive semi-definite: its least eigenvalue is "
            f"{float(negativity):.2g} times the greatest in size, more than rounding "
            "explains. Check its entries, compute it in float64, add to its diagonal, or pass a "
            "square root of the covariance as `cov_factor`."
        )
    return root


def _raise_conflict(problem: Problem, root: Root, numbers: np.ndarray) -> NoReturn:
    conflict = [problem.label(number) for number in numbers.tolist()]
    where = " on the support of the singular covariance" if is_singular(root) else ""
    raise InfeasibleError(
        f"No point{where} satisfies these constraints: {', '.join(map(describe, conflict))}. Relax "
        "or remove one of them, and check the signs: the conventions are A x + b >= 0 and "
        "C x + d = 0.",
        conflict,
    )


def _equal_bounds(problem: Problem, system: System) -> np.ndarray:
    """Which constraints of the system are bounds with `lower == upper`."""
    variables = np.flatnonzero(problem.lower == problem.upper)
    numbers = problem.first_bound + np.concatenate([variables, variables + problem.num_variables])
    return np.isin(system.numbers, numbers)


def _structure(problem: Problem, root: Root, system: System, region: Region) -> Structure:
    """Translate a `Region` into the numbers and the units of the problem."""
    varying = np.flatnonzero(~region.is_constant)
    if is_singular(root):
        # Rows that are parallel only on the support part ways when `with_mean` moves it.
        sd = np.where(root.sd > 0, root.sd, 1)
        directions = probes(sd) * sd[:, None]
        values = np.asarray(problem.rows(system.numbers[varying]) @ directions)
        slack = np.asarray(problem.slacks(system.numbers[varying], problem.mean))
        lower, upper = merge_parallel(varying, values, slack)
    else:
        lower, upper = region.intervals

    def user_length(indices: np.ndarray) -> Array:
        """Of the rows within the plane, in the scale that the user gave them."""
        return norm(system.rows[indices] @ region.plane.directions) * system.scale[indices]

    is_fixed = np.zeros(problem.num_variables, bool)
    if not has_oblique_support(root):  # otherwise the plane is in terms of `y`
        is_fixed = region.plane.fixed_variables(system.tolerance)
    is_hidden = np.isin(np.arange(problem.all_offsets().size), system.numbers[region.is_equality])
    return Structure(
        equalities=system.numbers[region.plane.independent],
        lower_sides=system.numbers[lower],
        upper_sides=np.where(upper >= 0, system.numbers[upper], np.int32(ABSENT)),
        ratio=np.where(upper >= 0, user_length(lower) / user_length(upper), 1),
        is_fixed=is_fixed,
        is_hidden=is_hidden[problem.d.size :],
    )


def _attempt(
    problem: Problem, root: Root, system: System, region: Region, has_free_part: bool | None
) -> Solved:
    """Reduce and fit on the assumption that `region` has an interior."""
    structure, n = _structure(problem, root, system, region), problem.num_variables
    dimension = int(root.is_live.sum()) - len(structure.equalities)
    is_flat = bool(root.is_flat.any())
    if has_free_part is None:
        has_free_part = wants_free_part(len(structure.lower_sides), dimension, is_flat)
    if not has_free_part:
        check_size(f"The reduction of {n:,} variables under so many constraints", (n, dimension))
    layout = Layout(
        num_two_sided=int((structure.upper_sides != ABSENT).sum()),
        num_closing=count_closing(len(structure.lower_sides), dimension),
        has_free_part=has_free_part,
        may_be_flat=is_flat,
        may_be_singular=bool(is_singular(root)),
    )

    standard = reduce(problem, root, structure, layout, tolerance=None)  # the rank is decided
    geometry, is_sound = attempt(problem, root, structure, layout, without_padding(standard))

    # The reduction never saw the constraints that were dropped as constant.
    dropped = np.setdiff1d(system.numbers[region.is_constant], structure.equalities)
    is_constant = keeps_constant(problem, root, geometry.standard, geometry.whitened, dropped)
    error = CLEARANCE * system.rounding + DROPPED_ROW_ERROR
    holds = is_constant.all() and origin_is_inside(problem, root, geometry, error)
    has_dimension = standard.dimension == dimension
    return Solved(structure, layout, geometry, bool(is_sound and holds and has_dimension))


def _is_clear(problem: Problem, system: System, solved: Solved) -> bool:
    frame, error = solved.geometry.whitened, CLEARANCE * system.rounding + 8 * system.row_noise
    return bool(is_clearly_inside(problem, solved.structure, frame, frame.point, np.array(error)))


def _search_or_decide(
    problem: Problem, root: Root, system: System, has_free_part: bool | None
) -> Solved:
    """Most problems have an interior, and the search for the centre proves that by ending well
    inside. The others need linear programs."""
    is_equal_bound = _equal_bounds(problem, system)
    simplified = simplify(system, system.is_equality | is_equal_bound)
    first = None
    if isinstance(simplified, Region) and system.is_equality.sum() <= MANY_EQUALITIES:
        first = _attempt(problem, root, system, simplified, has_free_part)
        if first.is_sound and _is_clear(problem, system, first):
            return first
    region = decide(system, simplified)
    if isinstance(region, Conflict):
        # One of two equal bounds may have stood for both, and the other be the one that conflicts.
        involved = np.isin(np.arange(len(system.rows)), region.indices)
        shares_variable = system.rows[:, system.rows[involved & is_equal_bound].any(0)].any(1)
        conflict = Conflict(np.flatnonzero(involved | (is_equal_bound & shares_variable)))
        _raise_conflict(problem, root, system.numbers[irreducible(system, conflict)])
    if first and region is simplified:
        return first
    return _attempt(problem, root, system, region, has_free_part)


def solve(
    problem: Problem,
    root: Root,
    rounding: Rounding,
    dtype: DTypeLike,
    has_free_part: bool | None = None,
) -> Solved:
    """Prepare `problem` for results in `dtype`. The shapes have no padding.

    By default the numbers of constraints and of dimensions decide whether there is a free part.
    """
    if len(impossible := np.flatnonzero(problem.all_offsets() == -np.inf)):
        _raise_conflict(problem, root, impossible[:1])
    count, n = int((problem.all_offsets() < np.inf).sum()), problem.num_variables
    check_size("The matrix of all intervals", (count // 2, n))  # at best, two constraints in each
    system = scaled_system(problem, root, float(rounding.constraints))
    solved = _search_or_decide(problem, root, system, has_free_part)

    if solved.layout.may_be_flat and not solved.is_sound:
        raise ImproperError(
            "`precision` is singular, to the rounding of its type, and the constraints leave a "
            "direction open in which it is flat, so the density is improper. Bound that "
            "direction, fix it with `C` and `d`, or add to the diagonal of `precision`. If it is "
            "bounded already, it is too long for float64 beside the others: rescale the variables."
        )
    if not solved.is_sound:
        raise SolverError(
            "float64 cannot resolve this problem: in standard deviations, the region is too many "
            "powers of ten wider in some directions than in others. Write a very thin slab as an "
            "equality, replace a huge variance by a zero in `precision`, or rescale the variables."
        )
    if not fits_in(dtype, solved.geometry):
        raise SolverError(
            f"{np.dtype(dtype).name} cannot resolve this problem: the region is too thin, or its "
            "scale too extreme. Use float64 (JAX_ENABLE_X64=1), or rescale the variables."
        )
    return solved
