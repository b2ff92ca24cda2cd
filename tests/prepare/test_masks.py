"""A masked bound is no bound, and a masked value anywhere else is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jax_lin_ess as le

INF = np.inf
PROBLEM = dict(
    mean=[0.0, 1], cov=np.eye(2), A=[[1.0, 1]], b=[1.0], C=[[1.0, -1]], d=[0.0], start=[1.0, 1]
)


def last_masked(value):
    array = np.ma.array(value, mask=False)
    array[(-1,) * array.ndim] = np.ma.masked
    return array


def chain_precision(n):
    return scipy.sparse.diags([-1.0, 3, -1], [-1, 0, 1], (n, n))


@pytest.mark.parametrize(
    "bound",
    [
        np.ma.masked_equal([1.0, 999], 999),
        np.ma.masked_equal([1, 999], 999),
        np.ma.masked_equal([[1.0], [999]], 999),
        np.ma.masked_invalid([1, np.nan]),
        [1, np.ma.masked],
    ],
    ids=["floats", "integers", "column", "nan", "list"],
)
def test_a_masked_bound_is_no_bound(bound):
    before = repr(bound), np.ma.getdata(bound).copy() if hasattr(bound, "mask") else None
    above = le.constrained_normal([0, -5000], 1, lower=bound)
    below = le.constrained_normal([5, 5000], 1, upper=bound)
    np.testing.assert_allclose([le.mode(above), le.mode(below)], [[1, -5000], [1, 5000]], 1e-6)
    assert repr(bound) == before[0]
    if before[1] is not None:
        np.testing.assert_array_equal(bound.data, before[1])


def test_a_bound_may_be_masked_as_a_whole():
    dist = le.constrained_normal([-3, 3], 1, lower=np.ma.masked, upper=np.ma.masked_all(2))
    np.testing.assert_allclose(le.mode(dist), [-3, 3])


def test_a_masked_bound_beside_a_traced_one():
    def start(bound):
        return le.constrained_normal([0, -50], 1, lower=[bound, np.ma.masked]).start

    first, second = jax.jit(start)(jnp.array(1.0))
    assert first >= 1 and second < -40


@pytest.mark.parametrize(
    ("n", "covariance"), [(40, dict(cov=1)), (600, dict(precision=chain_precision(600)))]
)
def test_masks_in_large_problems(n, covariance):
    lower = np.ma.masked_equal(np.where(np.arange(n) % 2, 999, 1), 999)
    ours = le.constrained_normal(np.zeros(n), **covariance, lower=lower)
    plain = le.constrained_normal(np.zeros(n), **covariance, lower=lower.astype(float).filled(-INF))
    np.testing.assert_array_equal(ours.start, plain.start)

    rows = last_masked(np.eye(n)[:2])
    for change in (
        dict(mean=last_masked(np.zeros(n))),
        dict(A=rows),
        dict(A=list(rows)),
        dict(C=last_masked(np.ones(n))),
        dict(d=np.ma.masked, C=np.ones(n)),
        dict(b=last_masked([0, 0]), A=np.eye(n)[:2]),
        dict.fromkeys(covariance, last_masked(np.ones(n))),
        dict.fromkeys(covariance, last_masked(np.eye(n))),
    ):
        with pytest.raises(ValueError, match=f"`{next(iter(change))}` is masked"):
            le.constrained_normal(**dict(mean=np.zeros(n), **covariance) | change)


@pytest.mark.parametrize("form", [lambda a: a, list], ids=["array", "list"])
@pytest.mark.parametrize("name", [*PROBLEM, "precision", "cov_factor"])
def test_any_other_masked_argument_is_refused(name, form):
    others = PROBLEM if name in PROBLEM else PROBLEM | {"cov": None}
    arguments = others | {name: form(last_masked(PROBLEM.get(name, np.eye(2))))}
    with pytest.raises(ValueError, match=rf"`{name}` is masked at index \[.*np\.ma\.filled"):
        le.constrained_normal(**arguments)
    if name in PROBLEM and name != "start":
        del arguments["start"]
        with pytest.raises(ValueError, match=f"`{name}` is masked"):
            le.affine_reduction(**arguments)


def test_an_array_with_nothing_masked_is_an_array():
    clean = {name: np.ma.array(value, mask=False) for name, value in PROBLEM.items()}
    dist = le.constrained_normal(**clean, lower=np.ma.array([0.75, 0]))
    np.testing.assert_allclose(le.mode(dist), [0.75, 0.75], 1e-6)


def test_an_object_that_converts_itself_to_a_masked_array_is_refused():
    class Variable:
        def __array__(self, dtype=None, copy=None):
            return last_masked([0.0, 1])

    with pytest.raises(ValueError, match="`mean` is masked"):
        le.constrained_normal(Variable(), 1)


def test_a_masked_point_is_refused(key):
    dist, x = le.constrained_normal([0, 0], 1, lower=0), last_masked([1.0, 1])
    calls = [
        ("mean", lambda: dist.with_mean(x)),
        ("start", lambda: dist.with_mean(0, x)),
        ("init", lambda: le.sample(key, dist, 1, init=x)),
        ("init", lambda: le.moments(key, dist, 1, init=x)),
        ("position", lambda: le.gibbs(dist).init(x)),
        ("draws", lambda: le.plot(dist, [x])),
        ("offset", lambda: le.plot(dist, x.data, offset=x)),
        ("plane", lambda: le.plot(dist, x.data, last_masked([0, 1]))),
        ("draws", lambda: le.to_arviz([[x]])),
        ("x", lambda: le.log_prob(dist, [x, x])),
        ("log_mass", lambda: le.log_prob(dist, x.data, log_mass=np.ma.masked)),
        ("mean", lambda: le.log_cdf(0, x, np.eye(2))),
        ("cov", lambda: le.log_likelihood(0, 0, 0, last_masked(np.eye(2)))),
        ("df", lambda: le.log_cdf(np.zeros((2, 2)), 0, np.eye(2), df=x)),
    ]
    for name, call in calls:
        with pytest.raises(ValueError, match=f"`{name}` is masked"):
            call()
