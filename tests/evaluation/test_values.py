"""Missing values fail their call, labels are matched or refused, and failures name their cause."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pcgrad import PCSPSA, PCSPSAOptimizer, check_gradient
from tests.support import estimate, q


@pytest.mark.parametrize("missing", [np.ma.masked, pd.NA, pd.NaT, None], ids=repr)
def test_a_missing_value_of_any_type_is_a_failed_call(missing):
    def func(x, rng):
        return {"a": q(x, rng), "b": missing if rng.random() < 0.05 else q(x, rng)}

    with pytest.warns(RuntimeWarning, match="gave NaN"):
        assert estimate(func, 1.0, budget=200).gradient == pytest.approx(2, abs=0.1)
    optimizer = PCSPSAOptimizer([1.0], random_state=0)
    with pytest.warns(RuntimeWarning, match="gave NaN"):
        optimizer.tell([missing, *range(1, len(optimizer.ask()))])
    assert optimizer.result().n_failed == 1


def test_a_masked_column_loses_its_masked_rows():
    def func(x, rng):
        masked = np.ma.masked_equal(np.where(rng.random(len(x)) < 0.05, -999, q(x, rng)), -999)
        return {"a": q(x, rng), "b": masked}

    with pytest.warns(RuntimeWarning, match="have failed"):
        assert estimate(func, 1.0, budget=300, vectorized=True).stderr.max() < 0.1


@pytest.mark.parametrize("value", [{"wait": [1, 2, 3]}, pd.Series([1, 2, 3], ["a", "a", "b"])])
def test_each_output_needs_a_name_of_its_own(value):
    with pytest.raises(ValueError, match="a name of its own"):
        estimate(lambda x: value, 1.0)


def test_a_check_matches_rows_to_outputs_by_name():
    def func(x, rng):
        return {"u": q(x, rng), "v": x @ [1, 5] + 0.01 * rng.normal()}

    grad = pd.DataFrame([[1, 5], [2, 6]], index=["v", "u"])
    assert check_gradient(func, grad, [1.0, 3.0], random_state=0).verdict == "pass"


def test_told_outputs_are_matched_by_name():
    first, second = (PCSPSAOptimizer([1.0], output_bounds=[(0, 9)], random_state=0) for _ in "ab")
    for turn in range(6):
        x = first.ask()[:, 0]
        first.tell(np.column_stack([x**2, x]))
        frame = pd.DataFrame({"cost": second.ask()[:, 0] ** 2, "load": x})
        second.tell(frame.iloc[:, ::-1].to_dict("records") if turn else frame)
    assert_array_equal(first.ask(), second.ask())


def test_values_in_their_order_of_finishing_are_refused():
    optimizer = PCSPSAOptimizer([1.0], random_state=0)
    with pytest.raises(ValueError, match="sort_index"):
        optimizer.tell(pd.Series(optimizer.ask()[:, 0])[::-1])


@pytest.mark.parametrize("name", ["bounds", "x_scale", "integrality"])
def test_the_optimizer_refuses_labels_in_another_order(name):
    given = pd.Series({"ads": 1, "price": 1})
    given = pd.DataFrame({"low": 0 * given, "high": given}) if name == "bounds" else given
    with pytest.raises(ValueError, match="Reindex"):
        PCSPSA(q, pd.Series({"price": 1.0, "ads": 0.0}), **{name: given})


@pytest.mark.parametrize("run", [PCSPSA, estimate])
def test_the_warning_names_the_commonest_cause(run):
    calls = itertools.count(1)

    def func(x, rng):
        if (call := next(calls)) % 5 == 3:
            raise TimeoutError("slow") if call == 3 else OSError("crash")
        return q(x, rng)

    with pytest.warns(RuntimeWarning, match="have failed") as heard:
        run(func, [1.0], on_error="skip", random_state=0)
    assert "raised OSError: crash" in str(heard[-1].message)


def test_large_args_can_be_written_to_on_workers():
    def func(x, scratch, rng):
        scratch[:] = x[0]
        return q(scratch[:1], rng)

    result = estimate(func, 1.0, args=(np.zeros(200_000),), budget=60, n_jobs=2)
    assert result.gradient == pytest.approx(2, abs=0.2)
