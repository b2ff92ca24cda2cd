"""The constrained normal as a NumPyro distribution, with a bijector for NUTS and SVI."""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jax_lin_ess.adapters.optional import require
from jax_lin_ess.adapters.radial import RadialMap, radial_map
from jax_lin_ess.distribution import normal
from jax_lin_ess.distribution.membership import contains, point_error
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.estimates import density, mass, sampling
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.tracing import is_concrete
from jax_lin_ess.problem.reading import Numbers, as_array

T = TypeVar("T")
_Normalised: TypeAlias = tuple[Prepared, jax.Array]
_Flattened: TypeAlias = tuple[tuple[object, ...], tuple[tuple[str, ...], dict[str, object]]]

_numpyro = require("numpyro.distributions", "`jax_lin_ess.numpyro`", "numpyro")


def _over(function: Callable[..., T], batch_shape: tuple[int, ...]) -> Callable[..., T]:
    for _ in batch_shape:
        function = jax.vmap(function)
    return function


def _mapped(function: Callable[..., T], batch_shape: tuple[int, ...], *arguments: object) -> T:
    """`function` over the batch. On concrete arguments it runs now, not at every leapfrog step."""
    function = _over(function, batch_shape)
    if is_concrete(arguments):
        with jax.core.eval_context():
            return function(*arguments)
    return function(*arguments)


def _at_points(
    function: Callable[[T, jax.Array], jax.Array],
    tree: T,
    batch_shape: tuple[int, ...],
    x: jax.Array,
) -> jax.Array:
    """`function(tree, point)`, with the batch of `tree` broadcast against that of `x`."""
    x = jnp.asarray(x, jnp.result_type(x, 1.0))
    index = jnp.arange(math.prod(batch_shape)).reshape(batch_shape)
    shape = jnp.broadcast_shapes(batch_shape, x.shape[:-1])
    points = jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])

    def one(i: jax.Array, point: jax.Array) -> jax.Array:
        at = jnp.unravel_index(i, batch_shape) if batch_shape else ()
        return function(jax.tree.map(lambda leaf: leaf[at] if at else leaf, tree), point)

    result = jax.vmap(one)(jnp.broadcast_to(index, shape).ravel(), points)
    return result.reshape(shape + result.shape[1:])


class _Region(_numpyro.constraints.greater_than):  # type: ignore[name-defined]
    """NumPyro recomputes a bijector for each draw only if the support is of this kind, with an
    array for its bound. Without that, a region with latent arguments would get wrong draws."""

    event_dim = 1

    def __init__(self, dist: normal.ConstrainedNormal) -> None:
        self.dist, self.lower_bound = dist, jnp.full((), -jnp.inf)

    def __call__(self, x: jax.Array) -> jax.Array:
        def inside(dist: normal.ConstrainedNormal, point: jax.Array) -> jax.Array:
            return contains(normal.unwrap(dist), point, point_error(point, dist.start.dtype))

        return _at_points(inside, self.dist, self.dist.status.shape, x)

    def __repr__(self) -> str:
        return "LinearConstraints()"

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, _Region) and other.dist is self.dist

    def feasible_like(self, prototype: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.dist.start, jnp.shape(prototype))

    def tree_flatten(self) -> _Flattened:
        return (self.dist, self.lower_bound), (("dist", "lower_bound"), {})


class _Radial(_numpyro.transforms.Transform):  # type: ignore[name-defined]
    domain = _numpyro.constraints.real_vector

    def __init__(self, region: _Region) -> None:
        self.region = region
        self.map = _mapped(
            lambda dist: radial_map(normal.unwrap(dist)), region.dist.status.shape, region.dist
        )

    @property
    def codomain(self) -> _Region:
        return self.region

    def _apply(
        self, function: Callable[[RadialMap, jax.Array], jax.Array], x: jax.Array
    ) -> jax.Array:
        return _at_points(function, self.map, self.region.dist.status.shape, x)

    def __call__(self, u: jax.Array) -> jax.Array:
        return self._apply(RadialMap.forward, u)

    def _inverse(self, x: jax.Array) -> jax.Array:
        return self._apply(RadialMap.inverse, x)

    def log_abs_det_jacobian(
        self, u: jax.Array, x: jax.Array, intermediates: None = None
    ) -> jax.Array:
        return self._apply(RadialMap.log_weight, u)

    def tree_flatten(self) -> _Flattened:
        return (self.region, self.map), (("region", "map"), {})


_numpyro.transforms.biject_to.register(_Region, _Radial)


class ConstrainedNormal(_numpyro.Distribution):  # type: ignore[name-defined]
    """A prior or a likelihood, with the arguments of `constrained_normal`.

    Leading axes of `mean` are batch axes, as under a `plate`.

    Args:
        key: The fixed key of the normaliser, which is estimated by `log_mass`.
        num_draws: The effort of that estimate. Its error is multiplied by the number of
            observations, so a large data set needs more.

    Attributes:
        dist: The prepared problem, for a kernel such as `gibbs(dist)` under `HMCGibbs`.
    """

    has_rsample = True
    pytree_data_fields = ("dist", "key")
    pytree_aux_fields = ("num_draws",)

    def __init__(
        self,
        mean: Numbers,
        cov: Numbers | None = None,
        *,
        key: jax.Array | None = None,
        num_draws: int = mass.DEFAULT_DRAWS,
        validate_args: bool | None = None,
        **arguments: Numbers | None,
    ) -> None:
        def prepare(mean: jax.Array) -> normal.ConstrainedNormal:
            return normal.constrained_normal(mean, cov, **arguments)

        mean = as_array("mean", mean)
        batch_shape = mean.shape[:-1]
        self.dist = _over(prepare, batch_shape)(mean)
        with jax.core.eval_context():
            self.key, self.num_draws = jax.random.key(0) if key is None else key, num_draws
        super().__init__(batch_shape, self.dist.start.shape[-1:], validate_args=validate_args)

    @property
    def support(self) -> _Region:
        return _Region(self.dist)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Independent draws: the first of as many chains."""
        count, batch_shape = math.prod(sample_shape), self.dist.status.shape

        def draw(key: jax.Array, dist: normal.ConstrainedNormal) -> jax.Array:
            return sampling.sample(key, dist, 1, num_chains=max(count, 1))[:count, 0]

        keys = jax.random.split(key, batch_shape) if batch_shape else key
        draws = jnp.moveaxis(_mapped(draw, batch_shape, keys, self.dist), -2, 0)
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: jax.Array) -> jax.Array:
        def normaliser(dist: normal.ConstrainedNormal, key: jax.Array) -> _Normalised:
            prepared, found = density.normalised(key, normal.unwrap(dist), self.num_draws)
            return prepared, found.value

        def at(given: _Normalised, point: jax.Array) -> jax.Array:
            dist, found = given[0], density.Normaliser(given[1], relative=True)
            error = point_error(point, dist.dtype, density.ROUNDINGS)
            return density.density_at(dist, point.astype(dist.dtype), found, error)

        batch_shape = self.dist.status.shape
        keys = jnp.broadcast_to(self.key, batch_shape + self.key.shape) if batch_shape else self.key
        normalised = _mapped(public(normaliser), batch_shape, self.dist, keys)
        return _at_points(public(at), normalised, batch_shape, value)
