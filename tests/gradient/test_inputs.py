"""Ordinary inputs work, and bad ones are refused before any call, with the cause named."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, minimize

from pcgrad import PCGradientEstimator
from tests.cases import PILOT_CHANGES
from tests.support import Recorder, Z, assert_within_error, estimate, noisy_sines, q

MODES = [
    {},
    {"method": "simultaneous"},
    {"refine": False},
    {"refine": False, "method": "simultaneous", "delta1": 0.5},
]


@pytest.mark.parametrize(
    ("x", "shape"),
    [
        (2, ()),
        ([2], (1,)),
        ((2, 2), (2,)),
        (np.float32([2, 2]), (2,)),
        (np.uint8([2, 2]), (2,)),
        (pd.Series([2.0, 2.0], index=["a", "b"]), (2,)),
        ([[2, 2]], (1, 2)),
        (pd.DataFrame({"a": [2, 2, 2]}), (3, 1)),
    ],
)
def test_results_are_shaped_like_the_input(x, shape):
    def func(x, rng):
        assert (x.dtype, x.ndim) == (np.float64, 1)
        return q(x, rng)

    model = PCGradientEstimator(func, budget=200, random_state=0).fit(x)
    result = model.estimate()
    fields = (result.gradient, result.stderr, result.bias, result.step, np.asarray(result))
    fitted = (model.delta_, model.curvature_, model.noise_variance_, model.predict(x))
    assert {np.shape(a) for a in (*fields, *fitted, *result.confidence_interval())} == {shape}
    assert_within_error(result, 4.0)


def test_the_result_is_frozen_and_readable():
    result = estimate(q, [1.0, 2.0], budget=200)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nfev = 0
    with pytest.raises(ValueError, match="read-only"):
        result.gradient[0] = 0
    with pytest.raises(ValueError, match=r"level must be a number in \(0, 1\)"):
        result.confidence_interval(95)
    assert re.match(r"GradientResult\(nfev=200, n_failed=0\)\ninput +estimate", repr(result))


def test_the_pilot_measures_noise_and_curvature():
    model = PCGradientEstimator(noisy_sines, budget=200_000, vectorized=True, random_state=0).fit(
        0.0
    )
    pilot_pairs = 100_000 ** (5 / 7)
    assert model.noise_variance_ == pytest.approx(0.01, rel=Z * np.sqrt(2 / pilot_pairs))
    assert model.curvature_ == pytest.approx(-1 / 6, rel=0.3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"c": 1}, r"c must be a number in \(0, 1\)"),
        ({"gamma": np.nan}, r"gamma must be a number in \(0, 1\)"),
        ({"beta": -0.2}, r"beta must be a number in \(-1/6, 0\)"),
        ({"delta1": 0}, "delta1 must be positive"),
        ({"delta1": "Auto"}, 'delta1 must be "auto"'),
        ({"delta1": [1, 1, 1]}, "delta1 must be one number or one per coordinate"),
        ({"pilot": "three_point"}, "pilot must be one of 'two_point', 'regression'"),
        ({"method": "spsa"}, "method must be one of"),
        ({"scheme": "centered"}, "scheme must be one of"),
        ({"on_error": "ignore"}, "on_error must be one of"),
        ({"refine": "False"}, "refine must be True or False"),
        ({"budget": 100.5}, "budget must be a whole number"),
        ({"x_scale": -1}, "x_scale must be positive"),
        ({"min_step": 2, "max_step": 1}, "min_step must not exceed max_step"),
        ({"bounds": (2, 3)}, "X must lie within bounds"),
        ({"bounds": (3, 0)}, "bounds must have low <= high"),
        ({"bounds": [(0, 2)] * 3}, "bounds must be one"),
        ({"bounds": [(0, 2), (0.9, 1)], "min_step": 0.5}, "Coordinate 1 has no room"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_bad_parameters_are_refused_before_any_call(params, message):
    recorder = Recorder(q)
    with pytest.raises(ValueError, match=message):
        PCGradientEstimator(recorder, **params).fit([1.0, 1.0])
    assert recorder.calls == 0


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1.0, np.nan], "X must be finite"),
        ([[1.0], [np.inf]], "X must be finite"),
        ([1j], "X must hold real numbers"),
        ([], "X must be one point"),
        (np.ones((1, 1, 1)), "dim 3"),
    ],
)
def test_bad_points_are_refused_before_any_call(x, message):
    recorder = Recorder(q)
    with pytest.raises(ValueError, match=message):
        PCGradientEstimator(recorder).fit(x)
    assert recorder.calls == 0


@pytest.mark.parametrize(
    "params", [*MODES, {"method": "coordinate"}, {"bounds": [(1, 2), (0, 2), (0, 2)]}]
)
def test_the_least_budget_named_is_the_least_that_works(params):
    recorder, x = Recorder(q), np.ones(3)
    with pytest.raises(ValueError, match="budget must be at least") as refusal:
        estimate(recorder, x, budget=7, **params)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(ValueError, match=f"at least {least}"):
        estimate(recorder, x, budget=least - 1, **params)
    assert recorder.calls == 0
    assert estimate(recorder, x, budget=least, **params).nfev == recorder.calls <= least


@pytest.mark.parametrize("params", MODES)
@pytest.mark.parametrize("bounds", [(0, 1), [(0, 1), (None, 1), (0, None)], Bounds(0, 1)])
def test_on_a_bound_the_differences_are_one_sided(params, bounds):
    recorder, x = Recorder(lambda x, rng: q(x + 1, rng)), np.array([0.0, 1.0, 0.5])
    result = estimate(recorder, x, bounds=bounds, vectorized=True, **params)
    assert recorder.points[:, 0].min() == 0
    assert recorder.points[:, 1].max() == 1
    assert_within_error(result, 2 * (x + 1))


@pytest.mark.parametrize("params", MODES)
@pytest.mark.parametrize(("scheme", "side"), [("forward", 1), ("backward", -1)])
def test_one_sided_schemes_stay_on_their_side(params, scheme, side):
    recorder, x = Recorder(noisy_sines), np.array([0.3, 1.0])
    result = estimate(recorder, x, scheme=scheme, vectorized=True, **params)
    assert np.all(side * (recorder.points - x) >= 0)
    assert_within_error(result, np.cos(x))


@pytest.mark.parametrize("params", MODES)
@pytest.mark.parametrize("func", [noisy_sines, lambda x, rng: np.sin(x).sum(axis=1)])
def test_steps_respect_their_limits(params, func):
    recorder = Recorder(func)
    estimate(recorder, [0.0, 0.0], min_step=[0.01, 0.02], max_step=0.1, vectorized=True, **params)
    steps = np.abs(recorder.points)
    assert np.all((steps == 0) | (steps >= np.array([0.01, 0.02]) * (1 - 1e-12)))
    assert steps.max() <= 0.1 * (1 + 1e-12)


@pytest.mark.parametrize(
    ("func", "resolution"),
    [
        (lambda x, rng: np.sin(x.astype(np.float32)), 1e-7),
        (lambda x, rng: np.sin(x.astype(np.float32)) + np.float32(1000), 1e-4),
        (lambda x, rng: np.sin(x.round(3)), 1e-3),
        (lambda x, rng: np.sin(x.round(1)), 0.1),
        (lambda x, rng: np.sin(x).round(3), 1e-3),
        (lambda x, rng: np.sin(x.round(3)) + 1e-6 * rng.standard_normal(x.shape), 1e-3),
    ],
    ids=["float32", "float32 offset", "input", "coarse input", "output", "input with noise"],
)
def test_the_step_stays_above_the_resolution_of_a_rounded_function(func, resolution):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = estimate(func, [1.0], vectorized=True)
    deterministic = func(np.ones(1), np.random.default_rng(0)) == func(
        np.ones(1), np.random.default_rng(1)
    )
    assert ["rough" in str(warning.message) for warning in said] == [True] * int(deterministic[0])
    assert result.step > 2 * resolution
    assert_within_error(result, np.cos(1.0))
    assert result.gradient == pytest.approx(np.cos(1.0), abs=max(resolution, 1e-5))


def test_a_flat_stretch_is_not_mistaken_for_rounding():
    assert estimate(lambda x: max(x[0], 0.0), -0.5).gradient == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("dim", [1, 8])
@pytest.mark.parametrize("refine", [True, False])
def test_a_constant_function_gets_zero_and_one_warning(dim, refine):
    recorder = Recorder(lambda x, rng: 3.0)
    with pytest.warns(RuntimeWarning, match="looks constant") as said:
        result = estimate(recorder, np.zeros(dim), refine=refine)
    assert len(said) == 1
    assert said[0].filename.endswith("support.py")
    assert not result.gradient.any()
    assert result.stderr.max() < 1e-6
    assert np.abs(recorder.points).max() < 100


def test_a_noiseless_parabola_at_its_minimum():
    recorder = Recorder(lambda x, rng: x @ x)
    assert estimate(recorder, np.zeros(3)).gradient == pytest.approx(0, abs=1e-12)
    assert np.abs(recorder.points).max() < 10


def test_an_object_used_again_equals_a_fresh_one():
    def scaled(x, rng):
        return 1e4 * q(x, rng)

    model = PCGradientEstimator(q, budget=200, random_state=0).fit([1.0])
    model.estimate()
    fresh = estimate(scaled, [1.0], budget=200).gradient
    assert model.set_params(func=scaled).estimate().gradient == fresh
    assert model.fit([1.0]).estimate().gradient == fresh


def test_a_fitted_point_reuses_its_pilot_and_a_new_one_gets_its_own():
    recorder = Recorder(q)
    model = PCGradientEstimator(recorder, budget=300, random_state=0).fit([1.0])
    assert model.estimate([[3.0], [1.0]]).nfev == recorder.calls == 600


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", ["coordinate", "simultaneous"])
def test_every_pilot_parameter_has_an_effect(refine, method):
    params = {"refine": refine, "method": method, "vectorized": True}
    default = estimate(noisy_sines, [1.0, 2.0], **params).gradient
    for change in PILOT_CHANGES:
        changed = estimate(noisy_sines, [1.0, 2.0], **params, **change).gradient
        assert not np.array_equal(default, changed), change


def test_predict_serves_as_jac():
    model = PCGradientEstimator(q, budget=200, random_state=0).fit([1.0, -2.0])
    rng = np.random.default_rng(0)
    found = minimize(
        q, [1.0, -2.0], args=(rng,), jac=lambda x, _: model.predict(x), method="L-BFGS-B"
    )
    # The line search cannot see below the noise of 0.1 in x @ x.
    assert found.x @ found.x < Z * 0.1


def test_it_prints_only_when_verbose(capsys):
    estimate(q, [1.0], budget=200)
    assert capsys.readouterr() == ("", "")
    estimate(q, [1.0], budget=200, verbose=True)
    assert re.search(r"200/200.*gradient=\[(2|1\.9)", capsys.readouterr().err)


def test_values_too_small_to_square_are_refused():
    with pytest.raises(ValueError, match="lost to underflow"):
        estimate(lambda x, rng: 1e-200 * q(x, rng), [1.0])
