"""Calls that fail are never silent, and never cost more than they must."""

import itertools
import math

import numpy as np
import pytest

from pcgrad import PCGradientEstimator
from tests.cases import raising_at
from tests.support import Recorder, assert_within_error, estimate, noisy_sines, q


def failing(rate, outcome):
    def func(x, rng):
        if rng.random() >= rate:
            return noisy_sines(x, rng)
        if isinstance(outcome, type):
            raise outcome("no luck")
        return outcome

    return func


@pytest.mark.parametrize("dim", [1, 10])
@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("outcome", [np.nan, -np.inf])
def test_failed_calls_are_dropped_and_counted_with_one_warning(dim, refine, outcome):
    recorder = Recorder(failing(0.15, outcome))
    with pytest.warns(RuntimeWarning, match="have failed") as warnings:
        result = estimate(recorder, np.ones(dim), refine=refine)
    assert len(warnings) == 1
    assert result.n_failed == np.count_nonzero(~np.isfinite(recorder.values))
    assert_within_error(result, np.cos(1.0))


def test_skipped_exceptions_count_as_nan():
    with pytest.warns(RuntimeWarning, match="have failed"):
        skipped, dropped = (
            estimate(failing(0.1, outcome), [1.0], on_error="skip")
            for outcome in (KeyError, np.nan)
        )
    assert (skipped.gradient, skipped.n_failed) == (dropped.gradient, dropped.n_failed)


@pytest.mark.parametrize("rate", [0.7, 1.0])
@pytest.mark.parametrize("refine", [True, False])
def test_it_gives_up_early_when_most_calls_fail(rate, refine):
    recorder = Recorder(failing(rate, np.nan))
    with pytest.raises(RuntimeError, match="Most calls of func failed"):
        estimate(recorder, [1.0], refine=refine)
    assert recorder.calls < 500


def test_giving_up_shows_the_skipped_exception():
    with pytest.raises(RuntimeError, match="Most calls") as caught:
        estimate(failing(1.0, KeyError), [1.0], on_error="skip")
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("call", [1, 30, 1500], ids=["first", "scale search", "deployment"])
@pytest.mark.parametrize("kind", [KeyError, StopIteration])
def test_an_exception_keeps_its_type_and_names_the_point(call, kind):
    expected = RuntimeError if (call, kind) == (30, StopIteration) else kind
    with pytest.raises(expected) as caught:
        estimate(raising_at(call, kind("bug")), [1.0, 7.0])
    error = caught.value.__cause__ if expected is not kind else caught.value
    assert "func raised this at x = [" in error.__notes__[0]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), KeyError("bug")])
def test_the_estimate_so_far_survives(error):
    model = PCGradientEstimator(raising_at(1500, error), random_state=0).fit([1.0])
    with pytest.raises(type(error)) as caught:
        model.estimate()
    assert 1000 < caught.value.partial_result.nfev < 2000
    assert_within_error(caught.value.partial_result, 2.0)
    assert model.estimate().nfev == 2000


def strict_log(x):
    if np.any(x <= 0):
        raise ValueError("outside the domain")
    return np.log(x)


@pytest.mark.parametrize(
    ("log", "vectorized"),
    [(np.log, False), (np.log, True), (np.vectorize(math.log), False), (strict_log, True)],
)
@pytest.mark.parametrize("method", ["coordinate", "simultaneous"])
def test_a_failure_in_the_search_marks_the_edge_of_the_domain(log, vectorized, method):
    def func(x, rng):
        return log(x[..., 0]) + 3 * noisy_sines(x[..., 1:], rng)

    with pytest.warns(RuntimeWarning, match="coordinate 0, which is taken as the edge") as warnings:
        result = estimate(func, [0.1, 1.0], vectorized=vectorized, method=method)
    assert len(warnings) == 1
    assert_within_error(result, [10, 3 * np.cos(1.0)])
    # The edge in one coordinate does not hold the other back.
    assert result.step[1] > 3 * result.step[0]


def test_a_complex_power_marks_the_edge_too():
    with pytest.warns(RuntimeWarning, match="edge of its domain"):
        result = estimate(lambda x, rng: float(x[0]) ** 2.5 + rng.normal(), [1.0])
    assert_within_error(result, 2.5)


def test_a_logarithm_with_little_noise_needs_no_bounds():
    result = estimate(lambda x, rng: math.log(x[0]) + 0.01 * rng.standard_normal(), 0.1)
    assert_within_error(result, 10)
    assert result.stderr < 0.1


@pytest.mark.parametrize("error", [KeyboardInterrupt(), SystemExit()])
@pytest.mark.parametrize(("dim", "refine"), [(1, True), (1, False), (12, True), (12, False)])
def test_the_estimate_so_far_has_every_finished_call(error, dim, refine):
    with pytest.raises(type(error)) as caught:
        estimate(raising_at(1990, error), np.ones(dim), refine=refine)
    assert (caught.value.partial_result.nfev, caught.value.partial_result.n_failed) == (1989, 0)
    assert_within_error(caught.value.partial_result, 2.0)


def test_giving_up_keeps_the_calls_that_worked():
    calls = itertools.count()
    with pytest.raises(RuntimeError, match="Most calls") as caught:
        estimate(lambda x, rng: q(x, rng) if next(calls) < 500 else np.nan, [1.0])
    assert_within_error(caught.value.partial_result, 2.0)


@pytest.mark.parametrize(("dim", "refine"), [(1, True), (1, False), (12, True)])
def test_a_boundless_budget_starts_at_once(dim, refine):
    def func(points, rng):
        if next(batches) == 3:
            raise KeyboardInterrupt
        return q(points, rng)

    batches = itertools.count()
    with pytest.raises(KeyboardInterrupt):
        estimate(func, np.ones(dim), budget=10**18, refine=refine, vectorized=True)
