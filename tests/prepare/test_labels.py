"""pandas arguments are matched by position, and refused if their labels say otherwise."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_lin_ess as le

NAMES = ["a", "b", "c"]
PROBLEM = dict(
    mean=pd.Series([0.0, 1, 2], NAMES),
    cov=pd.DataFrame(np.eye(3), NAMES, NAMES),
    A=pd.DataFrame([[1.0, 0, 1], [0, 1, 1]], ["first", "second"], NAMES),
    b=pd.Series([1.0, 2], ["first", "second"]),
    C=pd.DataFrame([[1.0, -1, 0], [0, 1, -1]], ["p", "q"], NAMES),
    d=pd.Series([0.0, 0], ["p", "q"]),
    lower=pd.Series([-1.0, -2, -3], NAMES),
    upper=pd.Series([4.0, 5, 6], NAMES),
    start=pd.Series([1.0, 1, 1], NAMES),
)
MEAN, REFUSAL = PROBLEM["mean"], "different orders.*reindex"
DAYS = pd.date_range("2020-01-01", periods=3, tz="UTC")


def box(labels=NAMES):
    return le.constrained_normal(pd.Series([0.0, 1, 2], labels), 1, lower=0)


def test_labels_in_one_order_are_accepted():
    np.testing.assert_allclose(le.mode(le.constrained_normal(**PROBLEM)), 1, 1e-6)


@pytest.mark.parametrize(
    ("name", "axis"), [(name, axis) for name in PROBLEM for axis in range(PROBLEM[name].ndim)]
)
def test_any_axis_in_another_order_is_refused(name, axis):
    arguments = PROBLEM | {name: PROBLEM[name].sort_index(axis=axis, ascending=False)}
    with pytest.raises(ValueError, match=f"`{name}`.*{REFUSAL}"):
        le.constrained_normal(**arguments)
    if name not in ("lower", "upper", "start"):
        with pytest.raises(ValueError, match=REFUSAL):
            le.affine_reduction(**{k: arguments[k] for k in ("mean", "cov", "A", "b", "C", "d")})


@pytest.mark.parametrize(
    "change",
    [
        dict(cov=MEAN[::-1] + 1),
        dict(cov=None, precision=PROBLEM["cov"].iloc[::-1, ::-1]),
        dict(cov=None, cov_factor=pd.DataFrame(np.ones((3, 2)), NAMES[::-1])),
        dict(cov=None, cov_factor=MEAN[::-1]),
        dict(mean=np.zeros(3), cov=PROBLEM["cov"][::-1]),
        dict(lower=MEAN[::-1].to_frame()),
        dict(lower=MEAN[::-1].to_frame().T),
        dict(A=MEAN[::-1]),
        dict(A=[MEAN[::-1]]),
        dict(mean=np.zeros(3), A=[MEAN, [1, 1, 1], MEAN[::-1]]),
        dict(A=PROBLEM["A"], b=PROBLEM["b"][::-1].to_frame()),
        dict(mean=0, A=PROBLEM["b"], b=PROBLEM["b"][::-1]),
        dict(mean=MEAN.set_axis(["x", "y", "z"]), lower=MEAN, upper=MEAN[::-1] + 9),
    ],
)
def test_other_forms_in_another_order_are_refused(change):
    with pytest.raises(ValueError, match=REFUSAL):
        le.constrained_normal(**dict(mean=MEAN, cov=1) | change)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (NAMES, ["b", "c", "d"]),
        (NAMES, ["x", "y", "a"]),
        (["a", "a", "b"], ["a", "b", "a"]),
        (None, [2, 0, 1]),
        ([1, 2, 3], [2.0, 3.0, 4.5]),
        (pd.CategoricalIndex(NAMES), NAMES[::-1]),
        (DAYS, DAYS.tz_convert("Asia/Tokyo")[::-1]),
        (DAYS, DAYS.astype(object)[::-1]),
        (pd.MultiIndex.from_arrays([NAMES, [1, 2, 3]]), [("b", 2), ("a", 1), ("c", 3)]),
    ],
)
def test_a_shared_label_at_another_position_is_refused(first, second):
    other = pd.Series([0.0, 1, 2], second)
    with pytest.raises(ValueError, match=REFUSAL):
        le.constrained_normal(pd.Series([0.0, 1, 2], first), 1, lower=other)
    with pytest.raises(ValueError, match=REFUSAL):
        box(first).with_mean(other)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (NAMES, ["x", "y", "z"]),
        (NAMES, ["a", "y", "c"]),
        (NAMES, None),
        (None, NAMES),
        (None, [1, 2, 3]),
        ([7, 0, 2], None),
        (["a", "a", "b"], ["a", "a", "b"]),
        ([np.nan, 1, 2], [np.nan, 1, 2]),
    ],
)
def test_other_labels_are_matched_by_position(first, second):
    other = pd.Series([3.0, 4, 5], second)
    bounded = le.constrained_normal(pd.Series([0.0, 1, 2], first), 1, lower=other)
    np.testing.assert_allclose(le.mode(bounded), other, 1e-6)
    np.testing.assert_allclose(le.mode(box(first).with_mean(other)), other, 1e-6)


def test_constraints_may_be_named_after_variables_in_any_order():
    rows = pd.DataFrame(np.eye(3), NAMES, NAMES)[::-1]
    dist = le.constrained_normal(MEAN, 1, A=rows, b=-MEAN[::-1] - 1)
    np.testing.assert_allclose(le.mode(dist), MEAN + 1, 1e-6)


@pytest.mark.parametrize("n", [40, 600])
def test_large_problems_are_checked(n):
    mean = pd.Series(np.arange(n), [f"x{i}" for i in range(n)])
    with pytest.raises(ValueError, match=REFUSAL):
        le.constrained_normal(mean, 1, lower=mean.sort_index())
    with pytest.raises(ValueError, match=REFUSAL):
        le.constrained_normal(mean, 1, lower=0).with_mean(mean.sort_index())


def test_a_distribution_remembers_its_labels():
    from_bound = le.constrained_normal(pd.Series([0.0, 1, 2]), 1, lower=MEAN - 9)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), box(None), box())
    for dist in (
        from_bound,
        box().with_mean(np.ones(3)),
        le.constrained_normal(np.zeros(3), 1, lower=0).with_mean(MEAN),
        pickle.loads(pickle.dumps(box())),
        jax.jit(lambda dist: dist)(box()),
        jax.tree.map(lambda leaf: leaf[1], stacked),
    ):
        assert dist.with_mean(MEAN, start=MEAN).ok
        with pytest.raises(ValueError, match=f"`mean`.*{REFUSAL}"):
            dist.with_mean(MEAN[::-1])
        with pytest.raises(ValueError, match=f"`start`.*{REFUSAL}"):
            dist.with_mean(0, start=MEAN[::-1])


def test_labels_share_a_program_and_a_traced_conflict_is_invalid():
    traces = []

    @jax.jit
    def status(dist):
        traces.append(None)
        return dist.with_mean(MEAN).status

    plain = le.constrained_normal(np.zeros(3), 1, lower=0)
    for dist in plain, box(), box(None), box(["x", "y", "z"]):
        assert status(dist) == le.Status.OK
    for dist in box(NAMES[::-1]), box(["z", "a", "y"]):
        assert status(dist) == le.Status.INVALID
    assert len(traces) == 1


def test_plots_and_arviz_data_are_checked():
    draws = pd.DataFrame([MEAN, MEAN + 1])
    assert le.plot(box(), draws, PROBLEM["A"], offset=PROBLEM["b"])
    for call in (
        lambda: le.plot(box(), draws[NAMES[::-1]]),
        lambda: le.plot(box(), draws.to_numpy(), PROBLEM["A"][NAMES[::-1]]),
        lambda: le.plot(box(), draws, PROBLEM["A"], offset=PROBLEM["b"][::-1]),
        lambda: le.to_arviz([draws, draws[NAMES[::-1]]]),
    ):
        with pytest.raises(ValueError, match=REFUSAL):
            call()
