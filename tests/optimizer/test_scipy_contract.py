"""PCSPSA behaves as scipy, and the libraries that follow scipy, expect of a method."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, basinhopping, minimize

from pcgrad import PCSPSA
from tests.cases import bowl

OPTIONS = {"maxfev": 200, "random_state": 0}


def run(func=bowl, x0=(3.0, -2.0), options=None, **keywords):
    return minimize(func, x0, method=PCSPSA, options=OPTIONS | (options or {}), **keywords)


def test_result_describes_the_minimum():
    result = run()
    assert isinstance(result, OptimizeResult)
    assert_allclose(result.x, 1, atol=0.05)
    assert_allclose(result.jac, 0, atol=0.2)
    assert abs(result.fun) < 4 * result.fun_stderr
    assert (result.status, result.success, result.nfev) == (1, True, 200)


def test_history_has_a_row_per_iteration_and_ends_at_the_result():
    result = run(options={"maxfev": 1000})
    history = result.history
    assert {len(column) for column in history.values()} == {result.nit}
    assert_array_equal(history["x"][-1], result.x)
    assert (history["nfev"][-1], history["fun"][-1]) == (result.nfev, result.fun)
    assert np.all(history["step"] > 0)
    # About 100 calls at the centres measure the noise within 9%.
    assert history["noise"][-1] == pytest.approx(0.1, rel=0.35)


def test_args_reach_the_function():
    result = run(lambda x, a, b, rng: bowl(x - a * b, rng), x0=(9.0, 4.0), args=(2, 3))
    assert_allclose(result.x, 7, atol=0.05)


@pytest.mark.parametrize(
    "bounds",
    [[(2, None), (None, 0)], Bounds([2, -np.inf], [np.inf, 0]), np.array([[2, 9], [-9, 0]])],
)
def test_bounds_in_each_form(bounds):
    assert_allclose(run(bounds=bounds).x, [2, 0], atol=0.02)


def test_a_start_outside_the_bounds_is_moved_in_with_a_warning():
    with pytest.warns(OptimizeWarning, match="outside the bounds"):
        result = run(x0=[9.0, 9.0], bounds=Bounds(0, 2))
    assert_allclose(result.x, 1, atol=0.1)


def test_both_forms_of_callback_see_each_iteration_and_change_nothing():
    points, results = [], []

    def vandal(xk):
        points.append(xk.copy())
        xk[:] = 0

    plain = run()
    for callback in (vandal, lambda intermediate_result: results.append(intermediate_result)):
        watched = run(callback=callback)
        assert_array_equal(watched.x, plain.x)
        assert watched.nfev == plain.nfev
    assert_array_equal(points, plain.history["x"])
    assert_array_equal([result.fun for result in results], plain.history["fun"])


def test_a_builtin_callback_collects_copies():
    seen = []
    result = run(callback=seen.append)
    assert_array_equal(seen, result.history["x"])


def test_a_callback_stop_equals_a_maxiter_stop():
    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped, limited = run(callback=stop), run(options={"maxiter": 3})
    assert (stopped.status, stopped.success) == (99, False)
    assert (limited.status, limited.success, limited.nit) == (2, True, 3)
    assert_array_equal(stopped.x, limited.x)
    assert stopped.nfev == limited.nfev


def test_tol_ends_the_run_early_and_is_met():
    results = [run(tol=1e-3, options={"maxfev": 4000, "random_state": s}) for s in range(5)]
    assert all(result.status == 0 and result.nfev < 2000 for result in results)
    assert max(np.sum((result.x - 1) ** 2) for result in results) < 1e-3


def test_a_tol_below_the_noise_is_not_claimed():
    assert run(tol=1e-12).status == 1


def test_preconfigured_method_pickles_and_yields_to_later_options():
    method = pickle.loads(pickle.dumps(PCSPSA(**OPTIONS)))
    assert_array_equal(minimize(bowl, [3.0, -2.0], method=method).x, run().x)
    assert minimize(bowl, [3.0, -2.0], method=method, options={"maxfev": 60}).nfev == 60


def test_preconfigured_bounds_outlive_scipys_defaults():
    method = PCSPSA(bounds=[(2, 4), (-3, 0)], **OPTIONS)
    assert_allclose(minimize(bowl, [3.0, -2.0], method=method).x, [2, 0], atol=0.02)


def test_call_by_keywords_as_qiskit_does():
    result = PCSPSA(**OPTIONS)(fun=bowl, x0=[3.0, -2.0], jac=None, bounds=[(None, None)] * 2)
    assert_array_equal(result.x, run().x)


def test_basinhopping_finds_the_deeper_well():
    def wells(x, rng):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 0.01 * rng.normal()

    local = {"method": PCSPSA, "options": OPTIONS}
    result = basinhopping(wells, [1.0], niter=6, stepsize=2, minimizer_kwargs=local, seed=1)
    assert result.x[0] == pytest.approx(-1.036, abs=0.02)


@pytest.mark.parametrize(("given", "meant"), [("maxfevs", "maxfev"), ("seed", "random_state")])
def test_an_unknown_option_gets_a_suggestion(given, meant):
    with pytest.warns(OptimizeWarning, match=f"'{given}'.*'{meant}'"):
        run(options={given: 5})


def test_derivatives_are_ignored_with_a_warning():
    with pytest.warns(RuntimeWarning, match="leave out jac"):
        run(jac=lambda x: 2 * x)


def test_jac_true_is_refused():
    with pytest.raises(ValueError, match="Remove jac=True"):
        run(jac=True)


def test_only_disp_prints(capsys):
    quiet = run()
    assert capsys.readouterr() == ("", "")
    shown = run(options={"disp": True})
    bar = capsys.readouterr().err
    assert "200/200" in bar
    assert "fun=" in bar
    assert_array_equal(shown.x, quiet.x)


def test_preconfigured_bounds_hold_beside_the_hosts():
    method = PCSPSA(bounds=zip([2, -9], [4, 9], strict=True), **OPTIONS)
    result = method(fun=bowl, x0=[3.0, -2.0], bounds=[(None, None), (None, 0)])
    assert_allclose(result.x, [2, 0], atol=0.02)
    with pytest.raises(ValueError, match="do not overlap in coordinate 0"):
        method(fun=bowl, x0=[3.0, -2.0], bounds=[(5, 6), (None, 0)])


def test_too_many_coordinates_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit is"):
        run(x0=np.zeros(10**6))
