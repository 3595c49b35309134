"""The importances are the true shares within their errors, and claim nothing that is not there."""

import math
import pickle

import numpy as np
import pytest

from benchmarks.optimizer import importance
from pcgrad import tune
from pcgrad._space.space import Space
from pcgrad._tuning.importance.effects import effects_of
from tests.support import Z

UNIT = (0.0, 1.0)
SQUARE = {"a": UNIT, "b": UNIT}


def run(func, space, maxfev=100, **options):
    return tune(func, space, maxfev=maxfev, random_state=0, **options)


def assert_shares(result, variances, most_error=0.05):
    """Check the shares against the variance that is each name's due."""
    assert list(result.importance) == list(result.importance_stderr) == list(variances)
    assert sum(result.importance.values()) == pytest.approx(1)
    for name, variance in variances.items():
        miss = abs(result.importance[name] - variance / sum(variances.values()))
        assert miss <= Z * result.importance_stderr[name], name
        assert result.importance_stderr[name] < most_error, name


@pytest.mark.parametrize("options", [{}, {"maximize": True}, {"crn": True}], ids=str)
def test_an_interaction_is_shared_evenly(options):
    def func(a, b, c, idle, rng):
        return 12**0.5 * (a - 0.5) * (b - 0.5) + c + 0.02 * rng.normal()

    result = run(func, SQUARE | {"c": UNIT, "idle": UNIT}, **options)
    assert_shares(result, {"a": 1, "b": 1, "c": 2, "idle": 0})


def test_shares_are_over_the_searched_scales():
    def func(rate, depth, size, kind, fixed):
        return np.log10(rate) + depth + np.log2(size) + 2 * (kind == "c")

    space = {"rate": (1e-4, 1.0), "depth": range(4), "size": [1, 2, 16], "kind": [*"abc"]}
    result = run(func, space | {"fixed": [7]})
    due = {"rate": 16 / 12, "depth": 1.25, "size": np.var([0, 1, 4]), "kind": 8 / 9, "fixed": 0}
    assert_shares(result, due)
    assert result.importance["fixed"] == result.importance_stderr["fixed"] == 0


def test_a_nested_parameter_counts_where_it_exists_and_once_for_all_its_ranges():
    def func(model, c, depth=None):
        return c + (0 if depth is None else 2 * depth - 1)

    result = run(func, {"model": {"x": {"c": UNIT, "depth": UNIT}, "y": {"c": (-1.0, 1.0)}}})
    assert_shares(result, {"model": 1 / 16, "c": (1 + 4) / 24, "depth": 4 / 24})


def test_a_small_space_that_is_called_in_full_has_exact_shares():
    result = run(lambda a, b: 2.0 * (a == "x") + (b == "x"), {"a": [*"xy"], "b": [*"xy"]}, 20)
    assert_shares(result, {"a": 4, "b": 1}, most_error=0.01)


def test_earlier_calls_inform_the_shares_unless_they_lie_outside():
    def func(rng, **params):
        return params["x0"] + 2 * params["x1"] + 0.1 * rng.normal()

    rng, space = np.random.default_rng(0), {f"x{k}": UNIT for k in range(8)}
    points = [dict(zip(space, row, strict=True)) for row in rng.random((200, 8))]
    points[0]["x2"], values = 5.0, [50.0] + [func(rng, **own) for own in points[1:]]
    result = run(func, space, 20, maximize=True, previous=(points, values))
    assert_shares(result, dict.fromkeys(space, 0) | {"x0": 1, "x1": 4}, most_error=0.025)


def test_the_end_of_a_range_and_a_choice_that_fail_are_left_out():
    def func(a, b, kind):
        return math.nan if a > 0.5 or kind == "z" else a + b + (kind == "y") / 2

    with pytest.warns(RuntimeWarning, match="NaN"):
        result = run(func, SQUARE | {"kind": [*"xyz"]}, start={"a": 0.2})
    assert_shares(result, {"a": 1, "b": 4, "kind": 3})


@pytest.mark.parametrize(("wild", "edge"), [(30.0, 0.9), (1e308, 0.9), (1e9, 0.35)])
def test_wild_values_count_as_the_worst_ordinary_one(wild, edge):
    points = np.random.default_rng(0).random((200, 3))
    costs, space = points @ [1.0, 0.5, 0.0], Space(SQUARE | {"c": UNIT})
    is_wild = points[:, 2] > edge
    with np.errstate(over="ignore"):
        found = effects_of(space, points, np.where(is_wild, wild, costs))
    assert found.worst == costs[~is_wild].max()
    assert found.shares == effects_of(space, points, np.where(is_wild, found.worst, costs)).shares
    assert all(found.shares[name] > 1.96 * found.errors[name] for name in "ac")


def test_noise_establishes_no_share():
    rng, space, claims = np.random.default_rng(0), Space(SQUARE | {"c": UNIT}), 0
    for count in [5, 20, 60] * 8:
        points = rng.random((count, 3))
        growing = rng.normal(size=count) * np.exp(3 * points[:, 0])
        for noise in (rng.normal(size=count), rng.standard_t(2, count), growing):
            found = effects_of(space, points, noise)
            claims += any(found.shares[name] > 1.96 * found.errors[name] for name in "abc")
    # Of these 72, about one is expected.
    assert claims <= 3


@pytest.mark.parametrize(
    "func", [lambda a, b: 1.0, lambda a, b, rng: rng.normal()], ids=["constant", "noise"]
)
def test_without_an_effect_the_shares_are_unknown(func):
    result = run(func, SQUARE, 40)
    assert result.importance == {"a": 0.5, "b": 0.5}
    assert result.importance_stderr == {"a": math.inf, "b": math.inf}
    assert repr(result).count("unknown") == 2
    assert "%" not in repr(result)


@pytest.mark.parametrize("value", [0.0, math.nan])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_next_to_no_calls_leave_the_shares_unknown(count, value):
    points = np.random.default_rng(0).random((count, 2))
    with np.errstate(all="ignore"):
        found = effects_of(Space(SQUARE), points, value + points[:, 0])
    assert found.errors == {"a": math.inf, "b": math.inf}


def test_a_share_is_printed_only_as_far_as_it_is_known():
    def func(a, b, rng):
        return a + 0.05 * rng.normal()

    result = run(func, SQUARE, 60)
    assert result.importance == run(func, SQUARE, 60).importance
    lines = {line.partition(" ")[0]: line for line in repr(result).splitlines()}
    assert f"{result.importance['a']:.0%} +- " in lines["a"]
    assert "< " in lines["b"]
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_errors_hold_the_shares_of_published_functions():
    np.testing.assert_allclose(importance.truth("Ishigami")[0], [0.436, 0.442, 0.122], atol=0.005)
    misses, errors = [], []
    for name in ("Ishigami", "borehole", "Friedman"):
        for seed in range(4):
            result, true = importance.tuned(name, 100, seed)
            misses.append(np.abs([*result.importance.values()] - true))
            errors += result.importance_stderr.values()
    # A run misplaces 0.1 of the whole with a spread of 0.08, and 95% of the 84 shares are held.
    assert np.mean([own.sum() / 2 for own in misses]) < 0.1 + Z * 0.08 / 12**0.5
    assert np.mean(np.concatenate(misses) < 1.96 * np.array(errors)) > 0.95 - Z * 0.024
    assert np.median(errors) < 0.1
