"""Each recipe of the manual gets the known answer, and the biases that it warns of are real."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize_scalar
from scipy.stats import norm, sem

from pcgrad._space.space import Space
from pcgrad._space.tables import read_rows
from tests.support import Z
from tests.test_docs import ROOT, SNIPPET

# A standard normal loss has this 95% quantile, and this mean beyond it.
QUANTILE = norm.ppf(0.95)
CVAR = norm.pdf(QUANTILE) / 0.05


@pytest.fixture(scope="module")
def page():
    exec("\n".join(SNIPPET.findall((ROOT / "docs/recipes.md").read_text("utf-8"))), names := {})
    return names


def risk(share, factor):
    return -share + factor * np.hypot(2 * share, 1 - share)


def risk_slope(share, factor):
    return -1 + factor * (5 * share - 1) / np.hypot(2 * share, 1 - share)


def test_the_least_cvar_and_its_quantile(page):
    found, best = page["safest"], minimize_scalar(risk, (0, 1), args=(CVAR,))
    assert np.all(np.abs(found.x - [best.x, risk(best.x, QUANTILE)]) < Z * found.x_stderr)
    assert found.x_stderr.max() < 0.03
    assert abs(found.fun - best.fun) < Z * found.fun_stderr


def test_the_slopes_of_a_cvar_and_of_a_quantile(page):
    slopes = page["slopes"]
    shares = np.hypot(slopes.stderr, slopes.bias) / np.abs(slopes.gradient)
    errors = shares[0, 0], np.hypot(*shares[1])
    assert max(errors) < 0.04
    assert page["cvar_slope"] == pytest.approx(risk_slope(0.8, CVAR), rel=Z * errors[0])
    quantile_slope = -page["by_share"] / page["by_level"]
    assert quantile_slope == pytest.approx(risk_slope(0.8, QUANTILE), rel=Z * errors[1])


def test_the_slope_and_the_minimum_of_a_ratio(page):
    # The ratio is speed + 4 / speed. Over 12 seeds they are off by 0.0025 and 0.02.
    assert page["ratio_slope"] == pytest.approx(1 - 4 / 4**2, abs=Z * 0.0025)
    assert page["speed"] == pytest.approx(2, abs=Z * 0.02)


def test_figures_that_are_taken_in_each_call_are_as_biased_as_it_says(page):
    rng = np.random.default_rng(0)
    quantiles = np.quantile(rng.normal(size=(20_000, 10)), 0.95, axis=1) / QUANTILE
    ratios = np.divide(*page["shift"](2.0, rng, 20_000)) / 4
    for found, said in ((quantiles, 0.79), (ratios, 1.5)):
        assert abs(found.mean() - said) < Z * sem(found)


def test_a_predictions_error_is_its_scatter_over_new_data(page):
    def curve(days, start, rate):
        return start * np.exp(-rate * days)

    days, fit = np.arange(8), page["fit"]
    sets = curve(days, *fit.x) + np.random.default_rng(0).normal(0, 0.1, (1000, 8))
    found = [curve(10, *curve_fit(curve, days, data, fit.x)[0]) for data in sets]
    assert page["error"] == pytest.approx(np.std(found), rel=Z / np.sqrt(2 * len(sets)))
    assert abs(page["forecast"].value - np.mean(found)) < page["error"] / 3


def test_a_study_is_read_whole_and_its_minimum_found(page):
    study, space, tuned = page["study"], Space(page["space"]), page["tuned"]
    rows = read_rows(study.trials_dataframe(), space, 3, by_position=False)
    assert [*map(space.params, rows.points)] == [trial.params for trial in study.trials]
    assert_allclose(rows.values[:, 0], [trial.value for trial in study.trials])
    assert (tuned.params["depth"], tuned.params["kind"], tuned.nfev) == (3, "l2", 40)
    # What is left of the loss is below the noise of one call.
    assert np.log10(tuned.params["rate"] / 0.01) ** 2 < 0.1
