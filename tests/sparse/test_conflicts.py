"""A large problem's conflict is made of the user's own constraints, and needs each of them."""

import numpy as np
import pytest
from scipy import optimize, sparse

import jax_lin_ess as le
from tests.sparse.models import steps

N, INF = 2500, np.inf
EYE = sparse.eye_array(N, format="csr")


def at(values, others):
    """A vector with `values`, a dictionary by index, and with `others` elsewhere."""
    vector = np.full(N, others, float)
    vector[[*values]] = [*values.values()]
    return vector


def conflict_of(**arguments):
    with pytest.raises(le.InfeasibleError) as caught:
        le.constrained_normal(np.zeros(N), **arguments)
    return caught.value.conflict


def rows(name, indices):
    return tuple((name, index) for index in indices)


SEEN = {5: 1, 9: 0}
CASES = {
    "equal rows": (dict(precision=EYE, C=np.ones((2, N)), d=[0, 1]), rows("C", [0, 1])),
    "nearly equal offsets": (dict(cov=1, C=np.ones((2, N)), d=[1, 1.000001]), rows("C", [0, 1])),
    "a cycle of equalities": (
        dict(cov=1, C=sparse.vstack([EYE[[3]] - EYE[[900]], steps(N)]), d=at({0: 1}, 0)),
        rows("C", [0, *range(4, 901)]),
    ),
    "an equality and observed values": (
        dict(cov=1, C=EYE[[5]] + EYE[[9]], lower=at(SEEN, -INF), upper=at(SEEN, INF)),
        (("C", 0), ("lower", 5), ("lower", 9)),
    ),
    "rows of one entry": (dict(cov=1, A=EYE[[5, 5]] * [[1], [-1]], b=[-1, 0]), rows("A", [0, 1])),
    "such a row and a bound": (
        dict(cov=1, A=-2 * EYE, b=at({7: -2}, 9), lower=0),
        (("A", 7), ("lower", 7)),
    ),
    "such a row and no variance": (dict(cov=at({3: 0}, 1), A=EYE, b=-1), (("A", 3),)),
    "bounds and no variance": (dict(cov=at({3: 0}, 1), lower=1, upper=2), (("lower", 3),)),
    "an infinite bound": (dict(cov=1, lower=at({3: INF}, 0), upper=1), (("lower", 3),)),
    "an infinite offset": (dict(cov=1, A=steps(N), b=at({4: -INF}, 0)[1:]), (("A", 3),)),
    "an ordering between bounds": (
        dict(cov=1, A=steps(N), lower=at({100: 1}, -5), upper=at({2000: 0}, 5)),
        (*rows("A", range(100, 2000)), ("lower", 100), ("upper", 2000)),
    ),
    "an ordering between observed values": (
        dict(cov=1, A=steps(N), lower=at(SEEN, -INF), upper=at(SEEN, INF)),
        (*rows("A", range(5, 9)), ("lower", 5), ("upper", 9)),
    ),
    "rows in other units": (
        dict(cov=1, A=sparse.vstack([1e-9 * steps(N), -1e9 * steps(N)[[5]]]), b=at({-1: -1e9}, 0)),
        rows("A", [5, N - 1]),
    ),
    "a bound with little weight": (
        dict(
            cov=1,
            A=np.array([[1, -1], [-1, 1.000001]]) @ EYE[[0, 1]],
            b=[-1, 0],
            upper=at({1: 1e5}, INF),
        ),
        (("A", 0), ("A", 1), ("upper", 1)),
    ),
    "a total": (dict(cov=1, C=np.ones(N), d=1, lower=0), (("C", 0), *rows("lower", range(N)))),
}


@pytest.mark.parametrize("name", CASES)
def test_the_only_conflict_is_named(name):
    arguments, conflict = CASES[name]
    assert conflict_of(**arguments) == conflict


def is_feasible(A, b, lower, upper, labels):
    chosen = {name: [i for of, i in labels if of == name] for name in ("A", "lower", "upper")}
    G = sparse.vstack([A[chosen["A"]], EYE[chosen["lower"]], -EYE[chosen["upper"]]])
    h = np.r_[b[chosen["A"]], -lower[chosen["lower"]], upper[chosen["upper"]]]
    return optimize.linprog(np.zeros(N), -G, h, bounds=(None, None)).status == 0


@pytest.mark.parametrize("seed", range(4))
def test_one_of_many_conflicts_is_named(seed):
    rng = np.random.default_rng(seed)
    A = sparse.diags_array([*rng.normal(size=(3, N))], offsets=[0, 1, 2], shape=(N, N + 2)).tocsr()
    A, b = A[:, :N], rng.normal(size=N)
    lower, upper = -rng.uniform(1, 3, N), rng.uniform(1, 3, N)
    conflict = conflict_of(cov=1, A=A, b=b, lower=lower, upper=upper)
    assert not is_feasible(A, b, lower, upper, conflict)
    for spared in conflict:
        assert is_feasible(A, b, lower, upper, [label for label in conflict if label != spared])
