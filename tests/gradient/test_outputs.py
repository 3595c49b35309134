"""Every call serves every output, and no output harms another."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCGradientEstimator, check_gradient
from tests.support import assert_covers, assert_within_error, estimate, noisy_sines, q

X = np.array([0.5, 1.0, 2.0])
JACOBIAN = np.array([np.cos(X), 2 * X])


def both(x, rng):
    return noisy_sines(x, rng), q(x, rng)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda a, b: np.stack([a, b], axis=-1),
        lambda a, b: {"a": a, "b": b},
        lambda a, b: pd.DataFrame({"a": a, "b": b}) if np.ndim(a) else pd.Series({"a": a, "b": b}),
    ],
    ids=["array", "dict", "pandas"],
)
def test_any_container_gives_the_same_jacobian(wrap, vectorized):
    params = {"budget": 200, "vectorized": vectorized}
    result = estimate(lambda x, rng: wrap(*both(x, rng)), X, **params)
    assert_array_equal(result.gradient, estimate(both, X, **params).gradient)
    assert_within_error(result, JACOBIAN)


@pytest.mark.parametrize(("x", "shape"), [(1.0, (2, 1)), (X, (2, 3)), ([X] * 4, (4, 2, 3))])
def test_shapes(x, shape):
    model = PCGradientEstimator(both, budget=100, random_state=0).fit(x)
    result = model.estimate()
    arrays = [result.stderr, result.bias, result.step, *result.confidence_interval(), model.delta_]
    assert {array.shape for array in arrays} == {shape}
    assert len(result.to_frame()) == np.prod(shape)


def test_one_number_in_any_wrapping_stays_a_scalar():
    assert estimate(lambda x, rng: {"only": q(x, rng)}, X, budget=100).gradient.shape == (3,)


@pytest.mark.parametrize(
    "params",
    [{}, {"crn": True}, {"method": "simultaneous"}, {"refine": False}, {"bounds": (0.5, 9)}],
    ids=str,
)
def test_awkward_outputs_do_no_harm(params):
    # Without bounds, the outputs with little noise would keep the inputs' signs for all.
    params = {"bounds": (-1e9, None)} | params

    def func(x, rng):
        flaky = np.where(rng.random(len(x)) < 0.2, np.nan, q(x, rng))
        return 1e-6 * noisy_sines(x, rng), 1e6 * q(x, rng), 7.0, np.exp(x[:, 0]), flaky, np.nan

    with pytest.warns(RuntimeWarning, match="failed in some output"):
        result = estimate(func, X, vectorized=True, **params)
    truth = np.array([1e-6 * np.cos(X), 2e6 * X, 0 * X, [np.exp(X[0]), 0, 0], 2 * X])
    low, high = result.confidence_interval(0.9999)
    assert np.all((low[:5] <= truth) & (truth <= high[:5]))
    assert np.isnan(result.gradient[5]).all()
    alone = estimate(noisy_sines, X, vectorized=True, **params)
    assert np.linalg.norm(result.stderr[0]) < 3e-6 * np.linalg.norm(alone.stderr) + 1e-12


@pytest.mark.parametrize("dim", [1, 6])
def test_outputs_of_unlike_scales_are_covered(dim):
    fineness = np.geomspace(1, 100, 15)

    def func(points, rng):
        means = np.sin(points[..., None] * fineness + 0.5).sum(axis=1)
        return means + 0.01 * rng.standard_normal(means.shape)

    result = estimate(func, np.zeros((2, dim)), budget=1000 * dim, vectorized=True)
    truth = np.cos(0.5) * fineness[:, None]
    assert_covers(result, truth)
    assert np.median(np.abs(result.gradient / truth - 1)) < 0.01


@pytest.mark.parametrize("later", [(1.0, 2.0, 3.0), 1.0, {"a": 1.0, "c": 2.0}])
def test_outputs_that_change_are_refused(later):
    calls = itertools.count()

    def func(x, rng):
        return dict(zip("ab", both(x, rng), strict=True)) if next(calls) < 1500 else later

    with pytest.raises(ValueError, match="ther calls"):
        estimate(func, X, on_error="skip")


def test_names_are_matched_whatever_their_order():
    def func(x, rng):
        values = dict(zip("ab", both(x, rng), strict=True))
        return values if rng.random() < 0.5 else dict(reversed(values.items()))

    frame = estimate(func, pd.Series(X, ["u", "v", "w"])).to_frame()
    table = frame.pivot(index="output", columns="input", values="estimate")
    assert_allclose(table.loc[["a", "b"], ["u", "v", "w"]], JACOBIAN, atol=0.1)


def test_a_result_prints_as_a_table():
    func = lambda x, rng: dict(zip(("wait", "<cost>"), both(x, rng), strict=True))  # noqa: E731
    result = estimate(func, pd.Series(X, ["u", "v", "w"]), budget=100)
    assert repr(result).splitlines()[2].split()[:2] == ["wait", "u"]
    assert "<td>&lt;cost&gt;</td><td>w</td>" in result._repr_html_()
    assert len(repr(estimate(q, np.ones(200), budget=500)).splitlines()) < 25


def test_score_takes_true_jacobians():
    model = PCGradientEstimator(both, budget=100, random_state=0).fit(X)
    assert model.score(X, JACOBIAN) == -np.mean((model.predict(X) - JACOBIAN) ** 2)
    assert model.score(X) < 0


@pytest.mark.parametrize("n_directions", [None, 8])
def test_a_check_holds_each_output_to_the_tolerance(n_directions):
    def func(x, rng):
        return 1e-6 * noisy_sines(x, rng), 1e6 * q(x, rng), 7.0

    claim = np.array([1e-6 * np.cos(X), 2e6 * X, 0 * X])
    options = {"rtol": 0.2, "n_directions": n_directions, "random_state": 0, "vectorized": True}
    assert check_gradient(func, claim, X, **options)
    check = check_gradient(func, claim * [[2], [1], [1]], X, **options)
    assert (check.verdict, check.worst_output) == ("fail", 0)
    with pytest.raises(ValueError, match="one for each output"):
        check_gradient(func, claim[0], X, **options)


def power_laws(x, rng):
    means = np.stack([x[:, 0] ** 2 / x[:, 1], 5 * x[:, 1] ** 0.5], axis=1)
    return means * (1 + 0.05 * rng.standard_normal(means.shape))


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"refine": False, "delta1": 0.1}])
def test_elasticities_come_from_the_same_calls(options):
    x = np.array([[3.0, 2.0], [0.5, 40.0]])
    result = estimate(power_laws, x, vectorized=True, bounds=(0, None), **options)
    np.testing.assert_array_equal(result.x, x)
    np.testing.assert_allclose(result.value, [[4.5, 5 * 2**0.5], [1 / 160, 5 * 40**0.5]], rtol=0.05)
    raw, frame = result.to_frame(), result.to_frame(relative=True)
    pd.testing.assert_frame_equal(frame.iloc[:, :3], raw.iloc[:, :3])
    assert list(frame) == list(raw)
    errors = np.hypot(frame["stderr"], frame["bias"])
    assert np.all(np.abs(frame["estimate"] - [2, -1, 0, 0.5] * 2) < 4 * errors)


def test_elasticities_cover_and_have_no_interval_where_the_value_may_be_zero():
    def func(x, rng):
        return np.c_[x**2, x - 2] + rng.standard_normal((len(x), 2))

    result = estimate(func, np.full((60, 1), 2.0), vectorized=True, budget=400)
    frame = result.to_frame(relative=True)
    square, zero = frame[frame["output"] == 0], frame[frame["output"] == 1]
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(zero))
    assert np.mean((square["low"] < 2) & (square["high"] > 2)) > least
    assert np.isinf(zero["high"]).mean() > least
