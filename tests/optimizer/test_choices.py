"""`tune` on conditions, close choices, many parameters, wild costs and functions without noise."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pcgrad import PCSPSAOptimizer, tune
from tests.support import Z


def repeats(result):
    columns = [own for name, own in result.trials.items() if name.startswith("param_")]
    return result.nfev - len(set(zip(*columns, strict=True)))


def test_each_choice_is_tried_among_many_parameters():
    def loss(kind, rng, **others):
        return 100 * (kind == "bad") + sum(x * x for x in others.values()) + 0.01 * rng.normal()

    space = {f"x{k}": (0.0, 1.0) for k in range(62)} | {"kind": ["bad", "good"]}
    assert tune(loss, space, maxfev=120, random_state=0).params["kind"] == "good"


def test_choices_are_all_tried_if_the_calls_allow_and_else_warned_of():
    def loss(kind, x, rng):
        return x + (kind != "k17") + 0.01 * rng.normal()

    space = {"kind": [f"k{k}" for k in range(30)], "x": (0.0, 1.0)}
    assert tune(loss, space, maxfev=50, random_state=0).params["kind"] == "k17"
    with pytest.warns(RuntimeWarning, match=r"only 1\d of the 30 choices of 'kind'.*Raise maxfev"):
        tune(loss, space, maxfev=20, random_state=0)


def test_a_race_spends_its_calls_on_the_choices_that_may_win():
    chances = {"a": 0.2, "b": 0.3, "c": 0.54, "d": 0.6}

    def coin(kind, rng):
        return float(rng.random() < chances[kind])

    options = {"maximize": True, "maxfev": 3000}
    result = tune(coin, {"kind": [*chances]}, random_state=0, **options)
    calls = Counter(result.trials["param_kind"][:2700])
    # With 1,200 calls each, the two best are three standard errors apart.
    assert result.params == {"kind": "d"}
    assert min(calls["c"], calls["d"]) > 1000
    assert abs(result.fun - 0.6) < Z * result.fun_stderr


def test_a_race_is_for_the_mean_although_its_losses_are_rare():
    def cost(kind, rng):
        return 1 + 0.1 * rng.normal() if kind == "steady" else 30.0 * (rng.random() < 0.1)

    result = tune(cost, {"kind": ["risky", "steady"]}, maxfev=400, random_state=0)
    # The 20 calls that measure the start happen to have no loss.
    assert result.params == {"kind": "steady"}


@pytest.mark.parametrize(("lead", "least", "most"), [(0.01, 200, 1200), (1.0, 0, 100)])
def test_a_category_stays_open_until_the_calls_can_tell(lead, least, most):
    def loss(x, kind, rng):
        return (x - 0.3) ** 2 + lead * (kind == "worse") + 0.1 * rng.normal()

    result = tune(loss, {"x": (0.0, 1.0), "kind": ["worse", "better"]}, maxfev=3000, random_state=0)
    assert result.params == {"x": pytest.approx(0.3, abs=0.05), "kind": "better"}
    assert least < result.trials["param_kind"][:2600].count("worse") < most


def test_a_family_is_not_dismissed_after_a_few_poor_draws():
    def loss(rng, model, a, b, c):
        peak = np.exp(-((b - 0.7) ** 2 + (c - 0.3) ** 2) / 0.06)
        mean = 0.16 + 0.02 * (a - 0.5) ** 2 if model == "safe" else 0.4 - 0.3 * peak
        return mean + 0.005 * rng.normal()

    space = {"model": ["safe", "peaked"]} | dict.fromkeys("abc", (0.0, 1.0))
    chosen = [tune(loss, space, maxfev=80, random_state=seed).params["model"] for seed in range(4)]
    assert chosen.count("peaked") >= 3


def test_the_parameters_of_other_choices_cost_the_descent_nothing():
    def loss(rng, kind, x=0.0, **others):
        return (x - 0.3) ** 2 + (kind == "many") + 0.01 * rng.normal()

    many = {f"y{k}": (0.0, 1.0) for k in range(40)}
    result = tune(loss, {"kind": {"many": many, "one": {"x": (0.0, 1.0)}}}, random_state=0)
    assert abs(result.params["x"] - 0.3) < Z * result.params_stderr["x"] < 0.1


def test_a_choice_without_parameters_can_win():
    def loss(rng, kind, x=0.0):
        return x + (kind == "some") + 0.1 * rng.normal()

    result = tune(loss, {"kind": {"some": {"x": (0.0, 1.0)}, "none": {}}}, random_state=0)
    assert (result.params, result.nfev) == ({"kind": "none"}, 200)


def test_a_whole_number_over_decades_has_an_error_that_covers_it():
    def loss(n, rng):
        return np.log10(n / 1000) ** 2 + 0.01 * rng.normal()

    result = tune(loss, {"n": range(1, 10**9)}, random_state=0)
    assert abs(result.params["n"] - 1000) < Z * result.params_stderr["n"] < 1000


def test_the_search_learns_a_scale_that_was_not_named():
    def loss(rate, x, rng):
        return np.log10((rate + 1e-4) / 0.01) ** 2 + (x - 0.5) ** 2 + 0.01 * rng.normal()

    space = {"rate": stats.uniform(0, 1), "x": (0.0, 1.0)}
    rates = [tune(loss, space, maxfev=50, random_state=seed).params["rate"] for seed in range(3)]
    assert_allclose(np.median(np.log10(rates)), -2, atol=0.1)


def test_a_search_alone_gives_errors_for_the_parameters_that_matter():
    def loss(x, idle, rng):
        return (x - 0.3) ** 2 + 0.002 * rng.normal()

    space = {"x": (0.0, 1.0), "idle": (0.0, 1.0)}
    results = [tune(loss, space, maxfev=50, random_state=seed) for seed in range(3)]
    misses = np.array([own.params["x"] - 0.3 for own in results])
    errors, idle = np.transpose([[*own.params_stderr.values()] for own in results])
    assert np.all((np.abs(misses) < Z * errors) & (errors < 0.15))
    assert np.median(idle) > 0.2


def test_a_cost_that_explodes_nearby_does_not_stall_the_run():
    def mean(x, y):
        return 1 + 4 * (x - 0.6) ** 2 + 4 * (y - 0.5) ** 2 + np.exp(150 * (x + y - 1.2))

    def cost(x, y, rng):
        return mean(x, y) * rng.gamma(100, 0.01)

    space, start = dict.fromkeys("xy", (0.0, 1.0)), {"x": 0.1, "y": 0.1}
    options = {"start": start, "maxfev": 600}
    ends = [mean(**tune(cost, space, random_state=seed, **options).params) for seed in range(3)]
    # The start is at 2.64, and the noise of a call is 0.1.
    assert np.median(ends) < 1.02


def test_the_low_values_stay_apart_although_most_of_the_box_explodes():
    def mean(x, y, z):
        wall = np.expm1(100 * max(abs(x - y) - 0.12, abs(z - 0.6) - 0.2, 0))
        return 1 + 4 * ((x - 0.7) ** 2 + (y - 0.7) ** 2 + (z - 0.55) ** 2) + wall

    def cost(x, y, z, rng):
        return mean(x, y, z) * rng.gamma(2500, 1 / 2500)

    space = dict.fromkeys("xyz", (0.0, 1.0))
    ends = [mean(**tune(cost, space, maxfev=80, random_state=seed).params) for seed in range(5)]
    # The start is at 1.33, and the noise of a call is 0.02.
    assert np.median(ends) < 1.02


def grid(solver, net, rate):
    levels = {"sgd": (0, -1), "adam": (0.008, -3), "rms": (0.015, -2)}
    miss = np.log10(rate) - levels[solver][1]
    return 0.06 + levels[solver][0] + 0.011 * abs("abcd".index(net) - 2.2) + 0.02 * miss**2


@pytest.mark.parametrize(("maxfev", "status"), [(36, 1), (1000, 0)])
def test_a_grid_without_noise_is_not_asked_twice(maxfev, status):
    space = {"solver": ["rms", "adam", "sgd"], "net": [*"abcd"], "rate": [1e-4, 1e-3, 1e-2, 1e-1]}
    result = tune(grid, space, maxfev=maxfev, random_state=0)
    assert result.params == {"solver": "sgd", "net": "c", "rate": 0.1}
    assert (result.fun, result.fun_stderr, result.status) == (grid(**result.params), 0, status)
    assert repeats(result) <= 8
    assert result.nfev - repeats(result) == 48 or status == 1


@pytest.mark.parametrize("entry", [(1.0, 200.0), range(1, 90), range(1, 2000)], ids=str)
def test_nor_is_a_descent_without_noise(entry):
    def loss(a, b):
        return np.log(a / 23) ** 2 + np.log(b / 41) ** 2 + 1

    result = tune(loss, {"a": entry, "b": entry}, random_state=0)
    assert result.params == pytest.approx({"a": 23, "b": 41}, rel=1e-3)
    assert result.fun == min(result.trials["value"])
    # Six show that there is no noise, and now and then one completes a pair.
    assert repeats(result) <= 14


def test_batches_without_their_repeats_are_still_pairs_and_survive_a_save(tmp_path):
    options = {"bounds": (-30, 30), "integrality": True, "explore": True, "maxfev": 200}
    optimizer, asked = PCSPSAOptimizer([0, 0, 0], random_state=0, **options), []
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points) == len(optimizer.streams()) > 0 == len(points) % 2
        optimizer.save(tmp_path / "run.npz")
        optimizer = PCSPSAOptimizer.load(tmp_path / "run.npz")
        optimizer.tell(np.sum((points - [7.2, -11.1, 3.3]) ** 2, axis=1))
        asked += points.tolist()
    assert (optimizer.result().x.tolist(), optimizer.result().nfev) == ([7, -11, 3], len(asked))
    assert len(asked) - len(np.unique(asked, axis=0)) <= 12


def test_noise_that_shows_late_reopens_the_race():
    rng, levels, calls = np.random.default_rng(0), {"a": 0.3, "b": 0.2, "c": 0.5}, []

    def cost(kind):
        calls.append(kind)
        return levels[kind] + 0.1 * rng.normal() * (len(calls) > quiet)

    quiet = np.inf
    quiet = tune(cost, {"kind": [*levels]}, random_state=0).nfev - 4
    calls.clear()
    result = tune(cost, {"kind": [*levels]}, random_state=0)
    assert quiet < 12
    assert (result.params, result.nfev) == ({"kind": "b"}, 200)
    assert 0 < abs(result.fun - 0.2) < Z * result.fun_stderr


def test_the_search_keeps_the_calls_that_a_race_leaves():
    def loss(rng, **params):
        reals = sum((params[f"x{k}"] - 0.2) ** 2 for k in range(7))
        return reals + 0.3 * (sum("dcba".index(params[f"c{k}"]) for k in range(3)) + rng.normal())

    space = {f"x{k}": (0.0, 1.0) for k in range(7)} | {f"c{k}": [*"abcd"] for k in range(3)}
    trials = tune(loss, space, maxfev=150, random_state=0).trials
    # The last measurement has a tenth of the calls, and half of those are at the start.
    assert trials["param_x0"].count(0.5) <= 10
