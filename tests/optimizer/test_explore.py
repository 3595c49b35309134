"""With each other option, a search of the box finds a minimum that the default misses."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks.optimizer import tuning
from pcgrad import PCSPSA, PCSPSAOptimizer
from pcgrad._optimizer.calls import Role
from tests.support import Recorder, Z

START, BEST, BOUNDS = [2.0, 2.0], np.array([16.0, 15.0]), [(0, 20)] * 2


def wells(x):
    """A shallow well at the start, and a deep one far away."""
    near, far = (np.sum((x - centre) ** 2, axis=-1) for centre in (np.array(START), BEST))
    return -0.6 * np.exp(-near / 20) - np.exp(-far / 20)


def cost(x, rng):
    return wells(x) + 0.01 * rng.standard_normal(np.shape(wells(x)))


def run(func=cost, x0=START, **options):
    options = {"bounds": BOUNDS, "maxfev": 80, "explore": True, "random_state": 0} | options
    return PCSPSA(func, x0, **options)


OPTIONS = {
    "plain": {},
    "with a descent": {"maxfev": 200},
    "vectorized": {"vectorized": True},
    "integers": {"integrality": [True, False]},
    "inequality": {"constraints": LinearConstraint([1, -1], -3, 3)},
    "equality": {"constraints": LinearConstraint([13, -14], -2, -2)},
    "nonlinear": {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 25**2)},
    "output_bounds": {"func": lambda x, rng: (cost(x, rng), x[0]), "output_bounds": [(0, 18)]},
    "crn": {"crn": True},
    "batch_size": {"batch_size": 8},
    "no noise": {"func": wells},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_it_finds_the_deep_well(options):
    assert wells(run(**options, explore=False).x) > -0.7
    result = run(**options)
    assert_allclose(result.x, BEST, atol=1)
    assert result.success
    assert abs(result.fun - wells(result.x)) <= Z * result.fun_stderr + 1e-12
    gain = wells(np.array(START)) - wells(result.x)
    assert abs(result.improvement - gain) <= Z * result.improvement_stderr + 1e-12


def test_calls_keep_the_constraints_and_fill_their_batches():
    limit, recorder = LinearConstraint([1, -1], -3, 3), Recorder(cost)
    optimizer = PCSPSAOptimizer(
        START,
        bounds=BOUNDS,
        constraints=limit,
        integrality=True,
        explore=True,
        batch_size=8,
        maxfev=84,
    )
    while not optimizer.done:
        optimizer.tell(recorder(optimizer.ask(), np.random.default_rng(recorder.calls)))
    assert np.abs(np.diff(recorder.points)).max() <= 3
    assert not np.any(recorder.points % 1)
    assert not np.any(np.array(recorder.sizes[:-1]) % 8)
    assert recorder.calls == 84


def test_a_limit_on_an_output_holds_the_answer_back():
    def limited(x, rng):
        return cost(x, rng), x[0] + 0.1 * rng.normal()

    assert 13 < run(limited, output_bounds=[(None, 14)], maxfev=200).x[0] < 14


def test_workers_and_ask_and_tell_take_the_same_path(tmp_path):
    expected = run(recorder := Recorder(cost))
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(run(n_jobs=2).x, expected.x)
    optimizer = PCSPSAOptimizer(START, bounds=BOUNDS, maxfev=80, explore=True, random_state=0)
    while not optimizer.done:
        count, told = len(optimizer.ask()), optimizer.result().nfev
        optimizer.save(tmp_path / "run.npz")
        optimizer = PCSPSAOptimizer.load(tmp_path / "run.npz")
        optimizer.tell(recorder.values[told : told + count])
    assert_array_equal(optimizer.result().x, expected.x)
    assert_allclose(expected.x, BEST, atol=1)


@pytest.mark.parametrize("kept", ["checkpoint", "journal"])
def test_a_run_that_was_stopped_goes_on_to_the_same_bits(kept, tmp_path):
    options = {kept: tmp_path / kept}
    paid = run(Recorder(cost), maxiter=4, **options).nfev
    assert_array_equal(run(rest := Recorder(cost), **options).x, run().x)
    assert paid + rest.calls == 80


def test_a_larger_budget_reopens_it(tmp_path):
    run(maxfev=30, checkpoint=tmp_path / "run.npz")
    result = run(maxfev=200, checkpoint=tmp_path / "run.npz")
    assert result.nfev == 200
    assert_allclose(result.x, BEST, atol=0.2)


@pytest.mark.parametrize("failure", [lambda: np.nan, lambda: 1 / 0])
def test_it_survives_a_failing_start_and_steers_away_from_failures(failure):
    def fragile(x, rng):
        return cost(x, rng) if x[0] > 12 else failure()

    with pytest.warns(RuntimeWarning, match="have failed"):
        result = run(fragile, on_error="skip")
    assert_allclose(result.x, BEST, atol=1)
    # Calls at random would fail 48 times.
    assert (result.success, np.isnan(result.improvement), result.n_failed < 24) == (True,) * 3


@pytest.mark.filterwarnings("ignore:func gave NaN")
def test_nothing_but_failures_is_an_error():
    with pytest.raises(RuntimeError, match="Most calls"):
        run(lambda x: np.nan)


def test_previous_calls_inform_the_search_even_from_outside_the_bounds():
    points = np.random.default_rng(0).uniform(-5, 25, (400, 2))
    result = run(maxfev=20, previous=(points, cost(points, np.random.default_rng(1))))
    assert_allclose(result.x, BEST, atol=0.5)
    assert result.nfev == 20


def test_a_run_may_read_its_own_journal_and_is_then_reused_like_any(tmp_path):
    path = tmp_path / "calls.jsonl"
    run(journal=path, maxfev=50)
    options = {"journal": path, "previous": path, "maxfev": 20}
    first, second = run(Recorder(cost), **options), run(again := Recorder(cost), **options)
    assert_allclose(first.x, BEST, atol=0.5)
    assert (second.x.tolist(), again.calls) == (first.x.tolist(), 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": [(0, 20), (0, None)]}, "coordinate 1 has none"),
        ({"explore": False, "previous": ([[1, 1]], [0])}, "needs explore=True"),
        ({"previous": ([[1, 1, 1]], [0])}, "2 coordinates"),
        ({"previous": "missing.jsonl"}, "is missing"),
        ({"previous": 3}, "points, values"),
    ],
)
def test_mistakes_are_refused_before_any_call(options, cause):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=cause):
        run(recorder := Recorder(cost), **options)
    assert not recorder.calls


def test_where_many_coordinates_matter_it_leaves_most_calls_to_the_descent():
    options = {"bounds": (0, 20), "explore": True, "maxfev": 200, "random_state": 0}
    optimizer, rng = PCSPSAOptimizer(np.ones(100), **options), np.random.default_rng(0)
    while optimizer._run.batch.role is Role.SAMPLE:
        points = optimizer.ask()
        optimizer.tell(np.sum((points - 5) ** 2, axis=1) + rng.normal(size=len(points)))
    assert 30 <= optimizer.result().nfev <= 40


def test_it_finds_a_funnel_in_twelve_dimensions_with_fifty_calls():
    best = 0.5 + 0.25 * np.cos(np.arange(12))

    def bowl(x, rng):
        return np.sum((x - best) ** 2) + 0.01 * rng.normal()

    options = {"x0": np.full(12, 0.1), "bounds": (0, 1), "maxfev": 50}
    ends = [run(bowl, random_state=seed, **options).x for seed in range(3)]
    # The box's median is 1.4. A model without a bowl ends near 0.2.
    assert np.median(np.sum((ends - best) ** 2, axis=1)) < 0.03


def plateau(x):
    """Most of the box is nearly as good as the best, so that the lowest call is a lucky one."""
    return np.sum(np.exp(-20 * x))


NOISES = {
    "normal": (lambda rng: 0.1 * rng.normal(), 30, 18),
    "rare losses": (lambda rng: 0.02 * rng.normal() + 3 * ((rng.random() < 0.15) - 0.15), 80, 14),
}


@pytest.mark.parametrize(("noise", "maxfev", "least"), NOISES.values(), ids=NOISES)
def test_the_forecast_at_the_best_point_covers_the_truth(noise, maxfev, least):
    options, covered = {"x0": np.full(5, 0.5), "bounds": (0, 1), "maxfev": maxfev}, 0
    for seed in range(20):
        history = run(lambda x, rng: plateau(x) + noise(rng), random_state=seed, **options).history
        # The last row is measured. The one before is what a run that is stopped answers.
        x, fun, error = (history[name][-2] for name in ("x", "fun", "fun_stderr"))
        covered += abs(fun - plateau(x)) < 1.96 * error
    # The process's own errors cover 14 and 1.
    assert covered >= least


def test_a_slice_of_the_tuning_population():
    # On 120 jobs the gap is 0.04, and its logarithm has a standard deviation of 2.
    gaps = [tuning.run("`explore=True`", 50, seed)[0] for seed in range(24)]
    assert np.mean(np.log(gaps)) < np.log(0.04) + 2 * 2 / np.sqrt(len(gaps))


def test_the_first_probes_stay_short_of_where_a_limited_output_soars():
    def queue(x, rng):
        return x[0] / 2 + rng.normal(), 500 / (x[0] + 4) * (1 + 0.05 * rng.normal())

    options = {"bounds": [(0, 2400)], "output_bounds": [(None, 5)], "explore": True, "maxfev": 160}
    runs = [PCSPSA(queue, [150.0], random_state=seed, **options) for seed in range(3)]
    steps = [own.history["step"][np.isfinite(own.history["step"])][0] for own in runs]
    # The limit is met at 96, and the pole lies as far below that.
    assert np.median(steps) < 96
