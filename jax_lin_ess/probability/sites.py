"""Expectation propagation on a polytope, as a smooth function of it.

Each row has a Gaussian site.
The search for them has no derivative. That of its fixed point comes from the implicit function
theorem, so the integrator's derivative is that of its value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    Array,
    epsilon,
    namespace,
    own_arithmetic,
    rsqrt,
    select,
    where,
)
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.linalg import identity, inverse_root
from jax_lin_ess._numerics.loops import anywhere, iterate
from jax_lin_ess._numerics.tracing import or_numpy, without_tangents
from jax_lin_ess._numerics.truncated import NO_DENSITY, Interval
from jax_lin_ess.probability.polytope import Polytope, last_axis

ACCURACY = {"float32": 1e-2, "float64": 1e-3}
"""Of a site, in its row's standard units. A derivative of the integral misses the slope of its
value by about this share of the standard error."""

MOST_ROUNDS, SHORTEST_STEP = 150, 0.05
"""Between one-sided rows a round shrinks the fit only fourfold."""

MOST_GROWTH = 1e3
"""Of a site's curvature in one round, over the row's precision. The next factorisation has that
condition number."""

CORNER = 2.0**50
"""So great a last pivot is not changed by the others."""


class Sites(NamedTuple):
    """`exp(shift u - curvature u^2 / 2)` for each row's value `u`."""

    curvature: Array
    shift: Array

    def forces(self, rows: Array, shares: float = 1) -> Array:
        """For each row, what takes a point to the slope of its energy."""
        return self.curvature[:, None] * rows - (shares * self.shift)[:, None] * last_axis(rows)


def least_share(like: Array) -> float:
    """Of a precision, that is taken to be left when sites are removed: rounding resolves no
    less."""
    return 3 * epsilon(like) ** 0.45


def whitening(polytope: Polytope, sites: Sites) -> Array:
    """The upper triangular change after which the integrand, with the sites in place of the
    limits, is a standard normal."""
    rows, origin = polytope.rows, last_axis(polytope.rows)
    energy = polytope.energy + rows.T @ sites.forces(rows, 2)
    energy = where(np.outer(origin, origin) == 1, CORNER**2, (energy + energy.T) / 2)
    return inverse_root(energy).T * (1 - origin + CORNER * origin)


class _Marginals(NamedTuple):
    """Of each row of a white polytope. All but the first two are in its standard units."""

    mean: Array
    unit: Array  # one over the standard deviation
    sites: Sites
    room: Array
    cavity: Array  # the precision without its site
    place: Array  # the mode of the truncated cavity
    tilted: Interval  # that, in the cavity's standard units


def _marginals(white: Polytope, sites: Sites) -> _Marginals:
    mean, variance = white.rows[:, -1], (white.rows[:, :-1] ** 2).sum(1)
    variance = where(variance > 0, variance, 1)
    unit = rsqrt(variance)
    curvature, slope = sites[0] * variance, (sites[1] - sites[0] * mean) * variance * unit
    cavity = where(1 - curvature > least_share(mean), 1 - curvature, least_share(mean))
    room, inverse = white.room(unit), rsqrt(cavity)
    centre, low, high = -slope * inverse**2, -room[:, 0], room[:, 1]
    place = where(centre < low, low, where(centre > high, high, centre))
    tilted = Interval(
        *(end * cavity * inverse for end in (place - centre, low - place, high - place))
    )
    return _Marginals(mean, unit, Sites(curvature, slope), room, cavity, place, tilted)


def _shapes(own: _Marginals) -> Array:
    """All that a derivative needs of them, in one table: the unit, the skewness, the kurtosis and
    the two densities."""
    skewness, kurtosis, densities = own.tilted.shape()
    return jnp.concatenate([jnp.stack([own.unit, skewness, kurtosis], 1), densities], 1)


def _in_own_units(sites: Sites, mean: Array, unit: Array) -> Sites:
    curvature = sites[0] * unit**2
    return Sites(curvature, sites[1] * unit + curvature * mean)


def _next_step(step: Array, old: Array, new: Array) -> Array:
    """The share of the residual `new` to add, if `step` of `old` led to it (Irons and Tuck,
    1969)."""
    best = step * (old * (old - new)).sum() / ((old - new) ** 2).sum()
    return where(best > 0, best, step).clip(SHORTEST_STEP, 1)


class Fitted(NamedTuple):
    white: Polytope
    change: Array  # that made it white
    sites: Sites
    residual: Array
    step: Array
    error: Array  # the search has failed unless this is under one
    shapes: Array | None  # kept on the device, so that a derivative need not compile them again


def search(polytope: Polytope, sites: Sites) -> Fitted:
    """Each round whitens the polytope, so that no scale is too extreme. Where the search fails, as
    it does without an interior, it leaves all as it was."""
    xp, (polytope, sites) = namespace(polytope.rows), without_tangents((polytope, sites))
    sites, dtype = Sites(*(where(polytope.bounded, a, 0) for a in sites)), polytope.rows.dtype
    accuracy = ACCURACY[dtype.name]

    @or_numpy
    @jax.jit  # `vmap` goes over a loop's body three times, but remembers a call
    def advance(old: Fitted) -> Fitted:
        change = whitening(old.white, old.sites)
        white = old.white.moved(change)
        own = _marginals(white, old.sites)
        excess, shrinkage = own.tilted.moments()
        curvature = (own.cavity * (1 / shrinkage - 1)).clip(0, MOST_GROWTH)
        mean = own.place + excess * rsqrt(own.cavity)
        misses = curvature - own.sites[0], (curvature + own.cavity) * mean
        residual = xp.concatenate([where(white.bounded, miss, 0)[:, None] for miss in misses], 1)
        step, error = _next_step(old.step, old.residual, residual), abs(residual).max()
        update = _in_own_units(
            Sites(*(where(error > accuracy, step, 0) * residual.T)), own.mean, own.unit
        )
        return Fitted(
            white,
            old.change @ change,
            jax.tree.map(xp.add, old.sites, update),
            residual,
            step,
            error,
            None if xp is np else _shapes(own),
        )

    one, zeros = xp.ones((), dtype), xp.zeros_like(polytope.bounds)
    shapes = None if xp is np else xp.ones((len(polytope.rows), 5), dtype)
    first = Fitted(polytope, identity(polytope.energy), sites, zeros, one, one, shapes)
    last = iterate(lambda state: anywhere(state.error > accuracy), advance, first, MOST_ROUNDS)
    return select(last.error < 1, last, first)


def _solve(operator: Callable[[Array], Array], right: Array) -> Array:
    """Roughly, for an `operator` like that of the search."""
    enough = ACCURACY[right.dtype.name] ** 2 * (right**2).sum()

    def advance(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, step = old
        new = right - operator(x)
        step = where((new**2).sum() > enough, _next_step(step, residual, new), 0)
        return x + step * new, new, step

    first = right, jnp.zeros_like(right), jnp.ones_like(enough)
    return iterate(lambda state: anywhere(state[2] > 0), advance, first, MOST_ROUNDS)[0]


class Followed(NamedTuple):
    sites: Sites
    means: Array  # of the rows
    shares: Array  # of each row's precision, that its own site gives


@jax.custom_jvp
def _follow(white: Polytope, sites: Sites, moving: Array, shapes: Array | None) -> Followed:
    shares = sites.curvature * (white.rows[:, :-1] ** 2).sum(1)
    return Followed(sites, white.rows[:, -1], where(shares < 1, shares, 1))


@_follow.defjvp
@own_arithmetic
def _follow_jvp(
    primals: tuple[Polytope, Sites, Array, Array], tangents: tuple[Polytope, Sites, Array, Array]
) -> tuple[Followed, Followed]:
    """A site changes with its cavity and its limits, and a cavity with the other sites. All are in
    the rows' standard units, where a truncated cavity has zero mean and unit variance."""
    followed, (white, _, moving, shapes), change = _follow(*primals), primals, tangents[0]
    sites = followed.sites
    origin, axes = (
        last_axis(white.rows),
        with_value(whitening(white, sites), identity(white.energy)),
    )
    rows = with_value(white.rows @ axes, white.rows)
    white = white._replace(rows=rows)
    shapes = with_value(_shapes(_marginals(white, sites)), shapes)
    (own_unit, skewness, kurtosis), densities = shapes[:, :3].T, shapes[:, 3:]
    unit, room = own_unit[:, None], white.room(own_unit)
    normals = rows * unit * (1 - origin)
    skewness, excess = where(moving, skewness, 0), where(moving, kurtosis - 3, 0)
    near = moving[:, None] & (room < NO_DENSITY)
    ends, densities = (
        where(near, room, 0) * np.array([-1, 1], rows.dtype),
        where(near, densities * unit, 0),
    )

    # The last axis has the precision's change, and then the slope's.
    by_cavity = jnp.stack(
        [jnp.stack([excess / 2, -skewness], -1), jnp.stack([-skewness / 2, 0 * skewness], -1)], 1
    )
    by_limits = jnp.stack([1 - ends**2, ends], 1) * densities[:, None]
    terms = jnp.stack([normals, origin + 0 * normals], 1)

    def times(matrices: Array, vectors: Array) -> Array:
        return (matrices * vectors[:, None]).sum(-1)

    def cavities_for(sites: Array, more: Array | float = 0) -> Array:
        return (
            times(terms, normals @ (normals.T @ (sites[..., None] * terms).sum(1) + more)) - sites
        )

    d_rows, forces = change.rows @ axes, sites.forces(rows)
    d_energy = (
        axes.T @ change.energy @ axes
        + d_rows.T @ forces
        + rows.T @ (sites.curvature[:, None] * d_rows)
    )
    flux = times(by_limits, change.bounds)
    right = cavities_for(flux, d_energy * (1 - 2 * origin)) + times(
        terms, d_rows * unit * (3 * origin - 2)
    )
    cavities = jax.lax.custom_linear_solve(
        lambda x: x - cavities_for(times(by_cavity, x)), right, _solve, _solve
    )
    found = times(by_cavity, cavities) + flux
    marginals = cavities + found
    return followed, Followed(
        sites=_in_own_units(Sites(found[:, 0], found[:, 1]), rows[:, -1], own_unit),
        means=marginals[:, 1] / own_unit,
        shares=found[:, 0] - followed.shares * marginals[:, 0],
    )


_follow_either = or_numpy(_follow)


def follow(polytope: Polytope, fit: Fitted) -> tuple[Polytope, Followed]:
    """`fit.white` and its sites, with their derivatives."""
    white = with_value(polytope.moved(fit.change), fit.white)
    return white, _follow_either(white, fit.sites, white.bounded & (fit.error < 1), fit.shapes)
