"""check_gradient's verdicts, error rates and reports."""

import numpy as np
import pytest

from pcgrad import check_gradient
from tests.support import Recorder, Z, noisy_sines, q

X = np.array([0.3, 1.0, -0.6])
TRUE = np.cos(X)


def check(grad, func=noisy_sines, x=X, **options):
    return check_gradient(func, grad, x, **{"vectorized": True, "random_state": 0, **options})


def spoiled(gradient, relative_error, coordinate):
    wrong = np.array(gradient)
    wrong[coordinate] += relative_error * np.linalg.norm(gradient)
    return wrong


@pytest.mark.parametrize(("error", "wrong_verdict"), [(0, "fail"), (0.15, "pass")])
def test_wrong_verdicts_are_rare_and_the_interval_covers(error, wrong_verdict):
    runs, grad = 20, spoiled(TRUE[:1], error, 0)
    checks = [check(grad, x=X[:1], rtol=0.05, budget=3200, random_state=s) for s in range(runs)]
    limit = runs * 0.05 + Z * np.sqrt(runs * 0.05 * 0.95)
    assert sum(c.verdict in (wrong_verdict, "inconclusive") for c in checks) < limit
    assert sum(not c.interval[0] <= error <= c.interval[1] for c in checks) < limit


def test_a_gross_error_is_found_early_and_located():
    recorder = Recorder(noisy_sines)
    result = check(spoiled(TRUE, 1.0, 2), recorder, budget=1_000_000)
    assert (result.verdict, result.worst_coordinates[0]) == ("fail", 2)
    assert result.nfev == recorder.calls < 5000
    assert not result
    assert "most at fault: [2" in str(result)


def test_the_budget_named_by_an_inconclusive_check_settles_it():
    first = check(np.cos, budget=2000)
    assert first.verdict == "inconclusive"
    assert not first
    assert first.nfev <= 2000 < first.required_budget
    assert f"{first.required_budget:,} calls" in str(first)
    assert check(np.cos, budget=first.required_budget)


def test_a_noiseless_function_is_checked_tightly():
    def exact(x, shift):
        return np.sin(x + shift).sum(axis=1)

    def gradient(x, shift):
        return np.cos(x + shift)

    assert check(gradient, exact, args=(1.0,), rtol=1e-7).verdict == "pass"
    assert check(gradient(X, 1.0) + 1e-6, exact, args=(1.0,), rtol=1e-7).verdict == "fail"


def test_a_zero_gradient_needs_atol():
    zero = np.zeros(2)
    assert "pass atol" in str(check(zero, q, zero, budget=1000))
    assert check(zero, q, zero, atol=0.05).verdict == "pass"
    assert check(zero, q, zero + 1).verdict == "fail"


@pytest.mark.parametrize("bounds", [None, (0, 2)])
def test_many_parameters_are_tested_along_random_directions(bounds):
    x = np.linspace(0, 2, 1000)
    options = {"func": q, "x": x, "bounds": bounds, "rtol": 0.05, "budget": 8000}
    right, wrong = check(2 * x, **options), check(spoiled(2 * x, 0.5, 123), **options)
    assert (right.verdict, wrong.verdict) == ("pass", "fail")
    assert wrong.interval[0] < 0.5 < wrong.interval[1]
    assert wrong.worst_coordinates.tolist() == [123]
    assert "32 random directions. They can miss" in str(right)


def test_x_scale_makes_a_fault_in_a_large_unit_count():
    unit = np.array([1e-3, 1e3])
    options = {"func": lambda x, rng: q(x / unit, rng), "x": unit, "rtol": 0.05}
    with pytest.warns(RuntimeWarning, match=r"coordinates \[1\] are wrong. Pass x_scale"):
        assert check([2e3, 4e-3], **options).verdict == "pass"
    assert check([2e3, 4e-3], x_scale=unit, **options).verdict == "fail"


@pytest.mark.parametrize(
    ("grad", "options", "message"),
    [
        (TRUE[:2], {}, "grad must have the shape of x"),
        (TRUE * np.nan, {}, "grad must be finite"),
        (lambda x: np.random.default_rng().random(3), {}, "two different answers"),
        (TRUE, {"rtol": -1}, "rtol must be"),
        (TRUE, {"rtol": 0}, "rtol or atol must be positive"),
        (TRUE, {"budget": 10}, "budget must be at least"),
        (TRUE, {"n_directions": 1}, "n_directions must be"),
    ],
)
def test_bad_input_is_refused_before_any_call(grad, options, message):
    recorder = Recorder(noisy_sines)
    with pytest.raises(ValueError, match=message):
        check(grad, recorder, **options)
    assert recorder.calls == 0
