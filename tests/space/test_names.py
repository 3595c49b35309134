"""A dict is a point: func gets keywords, and options, results and messages go by name."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from pcgrad import (
    PCSPSA,
    PCGradientEstimator,
    PCHessianEstimator,
    PCSPSAOptimizer,
    check_gradient,
)

POINT = {"spot": 2.0, "vol": 0.5}
SLOPES = {"spot": 2.0, "vol": 4.0}


def price(vol, spot, rng):
    return spot**2 * vol + 0.01 * rng.standard_normal(np.shape(spot))


def by_position(x, rng):
    return price(x[..., 1], x[..., 0], rng)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", [PCGradientEstimator, PCHessianEstimator])
def test_an_estimate_by_name_is_that_by_position(kind, vectorized):
    options = {"budget": 400, "vectorized": vectorized, "random_state": 0}
    named = kind(price, bounds={"vol": (0, 1)}, x_scale={"vol": 0.2}, **options).fit(POINT)
    plain = kind(by_position, bounds=[(None, None), (0, 1)], x_scale=[2, 0.2], **options)
    result = named.estimate({"vol": 0.5, "spot": 2.0})
    assert_array_equal(result, plain.fit([2.0, 0.5]).estimate())
    assert set(result.to_frame()["input"]) == set(named.feature_names_in_) == set(POINT)


def test_later_points_are_matched_to_the_fitted_names():
    model = PCGradientEstimator(lambda spot, vol: spot**2 * vol).fit(POINT)
    other = {"vol": 1.0, "spot": 3.0}
    for given in (other, [other], pd.Series(other), pd.DataFrame([other]), pd.DataFrame([[3, 1]])):
        assert_allclose(np.ravel(model.predict(given)), [6, 9])
    assert model.score(POINT, {"vol": 4.0, "spot": 2.0}) == pytest.approx(0)
    with pytest.raises(ValueError, match="X lacks 'spot'"):
        model.predict({"vol": 1.0})
    with pytest.raises(ValueError, match="X has 'a'"):
        model.predict(pd.Series({"a": 1.0, "b": 1.0}))


def test_a_limit_on_one_step_leaves_the_others_free():
    moves = []

    def line(spot, vol, rng):
        moves.append([spot - 2, vol - 0.5])
        return spot + vol + rng.normal()

    options = {"max_step": {"vol": 0.01}, "min_step": {"spot": 0.1}, "random_state": 0}
    PCGradientEstimator(line, budget=200, **options).fit(POINT)
    spot, vol = np.abs(moves).T
    assert vol.max() <= 0.0100001
    assert spot[spot > 0].min() >= 0.0999999


def test_a_warning_and_an_exception_name_the_parameter():
    def root(spot, vol, rng):
        return spot + math.sqrt(vol - 0.49) + 0.1 * rng.normal()

    with pytest.warns(RuntimeWarning, match="in coordinate 'vol'"):
        PCGradientEstimator(root, budget=400, random_state=0).fit(POINT)
    with pytest.raises(KeyError) as raised:
        PCSPSA(lambda spot, vol: {}["lost"], POINT)
    assert str(POINT) in raised.value.__notes__[0]


@pytest.mark.parametrize(
    "grad",
    [
        {"vol": 4.0, "spot": 2.0},
        {"vol": 4.0},
        pd.Series(SLOPES)[::-1],
        [2.0, 4.0],
        lambda vol, spot: {"vol": spot**2, "spot": 2 * spot * vol},
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_claimed_gradient_goes_by_name(grad):
    assert check_gradient(lambda spot, vol: spot**2 * vol, grad, POINT, random_state=0)


def test_a_check_names_what_is_at_fault():
    def both(spot, vol):
        return {"price": spot**2 * vol, "sum": spot + vol}

    by_output = {"sum": {"vol": 1, "spot": 1}, "price": SLOPES | {"vol": 5.0}}
    frame = pd.DataFrame(by_output)
    for grad in (by_output, frame, frame.T, frame.T.to_dict()):
        report = str(check_gradient(both, grad, POINT, random_state=0))
        assert "output 'price'" in report
        assert "at fault: ['vol']" in report


def test_a_run_by_name_is_that_by_position():
    def cost(staff, rate, rng):
        assert type(staff) is int
        return (staff - 3) ** 2 + (rate - 1) ** 2 + 0.01 * rng.normal()

    options = {"constraints": LinearConstraint([1, 0], ub=0.5), "maxfev": 100, "random_state": 0}
    by_name = {"bounds": {"staff": (1, 9)}, "integrality": {"staff": True}}
    result = PCSPSA(cost, {"rate": 0.0, "staff": 5}, **by_name, **options)
    plain = PCSPSA(
        lambda x, rng: cost(int(x[1]), x[0], rng),
        [0.0, 5],
        bounds=[(None, None), (1, 9)],
        integrality=[0, 1],
        **options,
    )
    assert_array_equal(result.x, plain.x)
    assert result.params == {"rate": plain.x[0], "staff": 3}
    assert [*result.params_stderr.values()] == plain.x_stderr.tolist()
    assert "staff" in repr(result)


def test_a_series_gives_func_an_array_and_the_result_names():
    data = pd.Series({"sum": 3.0, "gap": 1.0})
    fit = PCSPSA(
        lambda x: [x[0] + x[1], x[0] - x[1]],
        pd.Series(POINT),
        observed=data,
        maxfev=60,
        random_state=0,
    )
    assert fit.params == pytest.approx({"spot": 2, "vol": 1}, abs=1e-3)
    assert fit.output_names == ["sum", "gap"]


def test_files_tell_the_orders_of_names_apart(tmp_path):
    def cost(a, b):
        return (a - 1) ** 2 + b**2

    options = {"maxfev": 40, "random_state": 0, "journal": tmp_path / "calls.jsonl"}
    PCSPSA(cost, {"a": 0, "b": 0}, checkpoint=tmp_path / "run.npz", **options)
    with pytest.raises(ValueError, match="the names of x0"):
        PCSPSA(cost, {"b": 0, "a": 0}, checkpoint=tmp_path / "run.npz", **options)
    with pytest.warns(RuntimeWarning, match="not reused"):
        result = PCSPSA(cost, {"b": 0, "a": 0}, **options)
    assert result.fun == pytest.approx(cost(**result.params))


def never(spot, vol):
    pytest.fail("It was called.")


FACES = {
    "estimator": lambda x, **options: PCGradientEstimator(never, **options).fit(x),
    "check": lambda x, **options: check_gradient(never, [0.0] * len(x), x, **options),
    "optimizer": lambda x, **options: PCSPSA(never, x, **options),
}


@pytest.mark.parametrize("face", FACES)
@pytest.mark.parametrize(
    ("point", "options", "cause"),
    [
        (POINT, {"args": (1,)}, "functools.partial"),
        (POINT, {"bounds": {"volume": (0, 1)}}, "bounds has 'volume'"),
        (POINT, {"bounds": {"vol": (1, 0)}}, "pair 'vol'"),
        (POINT, {"bounds": {"vol": 1}}, r"bounds\['vol'\] must be \(low, high\)"),
        (POINT, {"x_scale": {"vol": 0}}, r"x_scale\['vol'\] must be positive"),
        (POINT, {"min_step": {"vol": 2}, "max_step": 1}, "coordinate 'vol'"),
        (POINT | {"vol": np.nan}, {}, r"\['vol'\] is nan"),
        (POINT | {"vol": [1, 2]}, {}, r"\['vol'\] must be one real number"),
        (POINT | {"rate": 1}, {}, "unexpected keyword argument 'rate'"),
        ({"spot": 1}, {}, "missing a required argument: 'vol'"),
        ({0: 1.0}, {}, "Use strings"),
        ([1.0, 2.0], {"bounds": {"vol": (0, 1)}}, "the point has no names"),
    ],
)
def test_a_mistake_is_named_before_any_call(face, point, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        FACES[face](point, **options)


def test_ask_and_tell_refuses_a_dict():
    with pytest.raises(TypeError, match="Tuner"):
        PCSPSAOptimizer(POINT)
