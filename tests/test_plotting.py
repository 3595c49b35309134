"""The plots draw the numbers that the results hold."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import uniform

from pcgrad import PCSPSA, PCGradientEstimator, check_gradient, plotting, tune
from tests.support import Recorder, Z, estimate, noisy_sines, q


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("method", ["coordinate", "simultaneous"])
def test_the_calibration_shows_the_chosen_step_and_makes_no_calls(ax, refine, method):
    recorder = Recorder(noisy_sines)
    model = PCGradientEstimator(recorder, refine=refine, method=method, random_state=0)
    model.fit([[1.0, 2.0], [0.5, 0.0]])
    calls = recorder.calls
    display = plotting.plot_calibration(model, point=1, coordinate=1, ax=ax)
    assert (display.ax_, display.figure_, recorder.calls) == (ax, ax.figure, calls)
    assert display.artists_["step"].get_xdata()[0] == model.delta_[1, 1]
    assert display.artists_["fit"].get_ydata()[0] == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="coordinate must be a whole number from 0 to 1"):
        plotting.plot_calibration(model, coordinate=2, ax=ax)


def test_the_gradient_is_drawn_with_its_intervals_on_a_new_figure():
    result = estimate(q, [1.0, 2.0], budget=200)
    display = plotting.plot_gradient(result, level=0.9)
    points, _, (bars,) = display.artists_["gradient"]
    plt.close(display.figure_)
    np.testing.assert_array_equal(points.get_ydata(), result.gradient)
    np.testing.assert_allclose(
        np.array(bars.get_segments())[:, :, 1].T, result.confidence_interval(0.9)
    )


def test_a_run_is_drawn_against_its_calls(ax):
    result = PCSPSA(q, [1.0, 2.0], maxfev=200, random_state=0)
    line = plotting.plot_optimization(result, ax=ax).artists_["value"]
    np.testing.assert_array_equal(line.get_data(), [result.history["nfev"], result.history["fun"]])


def test_a_check_marks_the_coordinate_at_fault(ax):
    check = check_gradient(q, [2.0, 5.0], [1.0, 2.0], random_state=0)
    assert plotting.plot_check(check, ax=ax).artists_["worst"].get_xdata()[0] == 1
    assert ax.get_title().startswith("fail")


def test_names_choose_and_label_an_output(ax):
    def func(x, rng):
        return {"cost": q(x, rng), "wait": noisy_sines(x, rng)}

    model = PCGradientEstimator(func, budget=300, random_state=0).fit(pd.Series([1, 2], ["a", "b"]))
    result = model.estimate()
    points = plotting.plot_gradient(result, output="wait", ax=ax).artists_["gradient"][0]
    np.testing.assert_array_equal(points.get_ydata(), result.gradient[1])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    display = plotting.plot_calibration(
        model, coordinate="b", output="wait", ax=Figure().subplots()
    )
    assert display.artists_["step"].get_xdata()[0] == model.delta_[1, 1]


def test_each_parameter_has_its_path_and_band():
    result = PCSPSA(q, [1.0, 2.0], maxfev=300, random_state=0)
    display = plotting.plot_parameters(result, names=["a", "b"])
    plt.close(display.figure_)
    paths = [line.get_ydata() for line in display.artists_["paths"]]
    np.testing.assert_array_equal(paths, result.history["x"].T)
    assert [panel.get_ylabel() for panel in display.ax_] == ["a", "b"]


def test_names_stay_text():
    names = ["US$ 5% to US$ 10%", "_rate"]
    model = PCGradientEstimator(q, budget=100, random_state=0).fit(pd.Series([1.0, 2.0], names))
    run = PCSPSA(q, [1.0, 1.0], maxfev=60, random_state=0)
    for display in (
        plotting.plot_gradient(model.estimate()),
        plotting.plot_calibration(model),
        plotting.plot_parameters(run, names=names, ax=Figure().subplots()),
    ):
        display.figure_.draw_without_rendering()
    assert display.ax_.get_legend().get_texts()[1].get_text() == "_rate"


def test_elasticities_are_a_tornado_or_a_heat_map_that_marks_doubt(ax):
    def func(x, rng):
        return np.array([x[0] / x[2] ** 2, x[1]]) * (1 + 0.05 * rng.normal(size=2))

    result = estimate(func, pd.Series([1.0, 100.0, 2.0], ["a", "b", "c"]))
    elasticities = result.to_frame(relative=True)["estimate"].to_numpy().reshape(2, 3)
    artists = plotting.plot_gradient(result, relative=True, level=0.999, ax=ax).artists_
    np.testing.assert_allclose(artists["gradient"].get_array(), elasticities)
    assert len(artists["doubtful"]) == 3
    ax = Figure().subplots()
    artists = plotting.plot_gradient(result, relative=True, output=0, level=0.999, ax=ax).artists_
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a", "c"]
    assert artists["doubtful"] == [artists["gradient"][0]]


def test_a_fit_is_drawn_beside_its_data(ax):
    def func(x, rng):
        return {"low": x[0] + 0.1 * rng.normal(), "high": 2 * x[0] + 0.1 * rng.normal()}

    result = PCSPSA(func, [0.0], observed={"high": 4.0, "low": 1.0}, maxfev=60, random_state=0)
    artists = plotting.plot_fit(result, ax=ax).artists_
    assert artists["observed"].lines[0].get_ydata().tolist() == [1, 4]
    np.testing.assert_allclose(artists["fitted"].lines[0].get_ydata(), result.outputs)


def test_a_tuning_run_is_drawn_by_name(ax):
    space = {"rate": (1e-4, 1.0), "kind": ["a", "b"]}
    result = tune(
        lambda rate, kind: np.log(rate) ** 2 + (kind == "a"), space, maxfev=20, random_state=0
    )
    panels = plotting.plot_parameters(result, ax=Figure().subplots(2)).ax_
    assert [panel.get_ylabel() for panel in panels] == ["rate", "kind"]
    assert "b" in [label.get_text() for label in panels[1].get_yticklabels()]
    line = plotting.plot_optimization(result, ax=ax).artists_["value"]
    assert line.get_ydata()[-1] == result.fun


def test_a_run_from_a_dict_is_drawn_by_name():
    result = PCSPSA(lambda a, b: (a - 1) ** 2 + b**2, {"b": 1, "a": 0}, maxfev=60, random_state=0)
    display = plotting.plot_parameters(result)
    plt.close(display.figure_)
    assert [panel.get_ylabel() for panel in display.ax_] == ["b", "a"]


def test_a_parameter_is_drawn_only_where_it_exists():
    space = {"model": {"tree": {"depth": range(1, 9)}, None: {"slope": (0.0, 1.0)}}}
    result = tune(lambda model, **own: sum(own.values()), space, maxfev=20, random_state=0)
    display = plotting.plot_parameters(result)
    plt.close(display.figure_)
    assert [panel.get_ylabel() for panel in display.ax_] == ["model", "slope"]
    model, slope = (np.isnan(calls.get_ydata()).tolist() for calls in display.artists_["calls"])
    assert slope == [own is None for own in result.trials["param_slope"]]
    assert not any(model)
    assert any(slope)


@pytest.fixture(scope="module")
def tuned():
    """An unpickled result whose score is wild at high rates, and fails at low ones."""

    def score(rate, kind, idle, rng, size=1):
        if not 1e-4 < rate < 0.3:
            return -1e300 if rate > 0.1 else np.nan
        return 2 * (kind == "big") - np.log10(rate / 0.01) ** 2 + 0.1 * rng.normal()

    sizes = {"big": {"size": [8, 16, 64]}, "$small$": {}}
    space = {"idle": uniform(0, 4), "kind": sizes, "rate": (1e-5, 1.0)}
    options = {"start": {"rate": 1e-3}, "maximize": True, "maxfev": 100, "random_state": 0}
    with pytest.warns(RuntimeWarning, match="NaN"):
        return pickle.loads(pickle.dumps(tune(score, space, **options)))


def test_effects_are_drawn_by_importance_on_each_parameters_scale(tuned):
    display = plotting.plot_effects(tuned)
    display.figure_.draw_without_rendering()
    plt.close(display.figure_)
    panels = dict(zip(display.artists_["curves"], display.ax_, strict=True))
    assert list(panels) == sorted(tuned.importance, key=tuned.importance.get, reverse=True)
    assert panels["rate"].get_xscale() == "log"
    assert [label.get_text() for label in panels["size"].get_xticklabels()] == ["8", "16", "64"]
    assert panels["size"].get_xlabel() == "size (big)"
    assert "±" in panels["rate"].get_title()
    assert "<" in panels["idle"].get_title()
    assert -10 < panels["rate"].get_ylim()[0] < panels["rate"].get_ylim()[1] < 4
    rates, means = display.artists_["curves"]["rate"][0].get_data()
    assert 0.003 < rates[means.argmax()] < 0.03
    big, small = display.artists_["curves"]["kind"][0].get_ydata()
    (bars,) = display.artists_["bands"]["kind"]
    # The two changes mirror each other, so their difference has twice the error of one.
    assert abs(big - small - 2) < Z * np.ptp(bars.get_segments()[0][:, 1]) / 1.96 < 2
    assert "wild" in display.figure_.get_supxlabel()


def test_progress_shows_every_call_and_the_start_whatever_is_wild(tuned, ax):
    artists = plotting.plot_optimization(tuned, ax=ax).artists_
    ax.figure.draw_without_rendering()
    kinds = "calls", "beyond", "failed"
    calls, beyond, failed = (artists[kind].get_xdata().astype(int) for kind in kinds)
    assert sorted([*calls, *beyond, *failed]) == list(range(1, tuned.nfev + 1))
    values = np.array(tuned.trials["value"])
    np.testing.assert_array_equal(artists["calls"].get_ydata(), values[calls - 1])
    assert len(failed) == tuned.n_failed > 0
    assert values[beyond - 1].min() == -1e300
    start = artists["start"].get_ydata()[0]
    assert start == pytest.approx(tuned.fun - tuned.improvement)
    assert -10 < ax.get_ylim()[0] < start < tuned.fun < ax.get_ylim()[1] < 4


def test_a_tuned_path_lies_among_its_calls_on_the_whole_range(tuned):
    display = plotting.plot_parameters(tuned)
    plt.close(display.figure_)
    k = [panel.get_ylabel() for panel in display.ax_].index("rate")
    low, high = display.ax_[k].get_ylim()
    assert display.ax_[k].get_yscale() == "log"
    assert 1e-6 < low < 1e-5 < 1 < high < 10
    paths, calls, starts = (display.artists_[own][k] for own in ("paths", "calls", "starts"))
    assert paths.get_ydata().tolist() == tuned.history["params"]["rate"]
    assert calls.get_ydata().tolist() == tuned.trials["param_rate"]
    assert starts.get_ydata()[0] == 1e-3


def test_noise_is_drawn_without_curves_or_shares(ax):
    space = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
    result = tune(lambda a, b, rng: rng.normal(), space, maxfev=40, random_state=0)
    assert plotting.plot_effects(result, ax=ax).artists_["curves"] == {"a": []}
    assert ax.get_title() == "importance unknown"
    with pytest.raises(ValueError, match="from 1 to 2 panels"):
        plotting.plot_effects(result, ax=Figure().subplots(3))


def test_a_run_without_calls_can_be_drawn(ax):
    with pytest.raises(ZeroDivisionError) as raised:
        tune(lambda a, b: 1 / 0, {"a": (1e-3, 1.0), "b": ["x", "y"]}, random_state=0)
    for plot in (plotting.plot_effects, plotting.plot_optimization, plotting.plot_parameters):
        display = plot(raised.value.partial_result)
        plt.close(display.figure_)
        assert display.artists_["calls"]


def test_effects_need_the_result_of_tune():
    with pytest.raises(ValueError, match="pass the result of tune"):
        plotting.plot_effects(PCSPSA(q, [1.0, 2.0], maxfev=60, random_state=0))


def test_an_estimator_and_its_result_are_not_mistaken_for_each_other():
    model = PCGradientEstimator(q, budget=40, random_state=0).fit(1.0)
    with pytest.raises(TypeError, match=r"estimator\.estimate"):
        plotting.plot_gradient(model)
    with pytest.raises(TypeError, match="fitted estimator"):
        plotting.plot_calibration(model.estimate())
