"""A fit says how well it matches its data, under each loss."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares, minimize
from scipy.special import xlogy

from pcgrad import PCSPSA, PCSPSAOptimizer, plotting
from pcgrad._optimizer.fit.goodness import Goodness
from pcgrad._optimizer.problem.losses import Misfit
from tests.cases import decay_over
from tests.support import Z

T = np.linspace(0, 4, 30)
decay = decay_over(T)
TRUTH = np.array([3.0, 0.5])


def slopes(x):
    return np.column_stack([decay(x) / x[0], -T * decay(x)])


DATA = decay(TRUTH) + 0.1 * np.random.default_rng(0).normal(size=len(T))
COUNTS = np.random.default_rng(0).poisson(decay(TRUTH))


@pytest.mark.parametrize("sigma", [0.1, 0.01 * 0.5 ** np.abs(T - T[:, None])], ids=["sd", "cov"])
def test_residuals_and_p_value_are_those_of_a_chi_square(sigma):
    result = PCSPSA(
        decay, [1, 1], observed=np.where(T == 0, np.nan, DATA), sigma=sigma, random_state=0
    )
    assert_allclose(result.residuals, np.where(T == 0, np.nan, decay(result.x) - DATA) / 0.1)
    assert result.dof == 27
    assert result.p_value == pytest.approx(stats.chi2.sf(result.fun, 27), abs=0, rel=1e-6)


def test_without_sigma_the_residuals_are_in_their_own_scatter():
    result = PCSPSA(decay, [1, 1], observed=DATA, random_state=0)
    assert np.sum(result.residuals**2) == pytest.approx(28)
    assert np.isnan(result.p_value)
    assert "p_value" not in repr(result)


def test_a_misfit_that_sigma_rules_out_is_told_with_its_worst_output():
    def func(level, rate):
        return {f"day {k}": value for k, value in enumerate(decay([level, rate]))}

    options = {"x0": {"level": 1, "rate": 1}, "sigma": 0.1, "bounds": {"level": (0, 2.95)}}
    assert "not match" not in PCSPSA(func, observed=DATA, random_state=0, **options).message
    result = PCSPSA(func, observed=DATA + 2 * (np.arange(len(T)) == 7), random_state=0, **options)
    assert "does not match" in result.message
    assert "'day 7'" in result.message
    lines = repr(result).splitlines()
    assert next(line for line in lines if line.startswith("level")).endswith("upper bound")
    assert "on 28 degrees of freedom, p_value" in lines[-2]


def goodness(loss, data, means, errors, jac):
    misfit = Misfit(np.ones(len(data), bool), data, np.ones(len(data)), loss)
    return Goodness(misfit, True, means, errors, jac, jac.shape[1])


def test_p_value_is_uniform_although_the_means_are_noisy():
    rng, found = np.random.default_rng(0), []
    for data, noise in rng.normal(size=(300, 2, 20)):
        means = 0.7 * noise + np.mean(data - 0.7 * noise)
        found.append(goodness("linear", data, means, np.full(20, 0.7), np.ones((20, 1))).p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_p_value_is_uniform_for_small_counts():
    found = []
    for counts in np.random.default_rng(0).poisson(0.5, (100, 30)).astype(float):
        means = np.full(30, counts.mean())
        found.append(goodness("poisson", counts, means, 0 * means, np.ones((30, 1))).p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.01
    # Draws that ignore the fitted mean give values that crowd around a half.
    assert np.std(found) == pytest.approx(12**-0.5, abs=3 * 0.013)


def most_likely(counts):
    def cost(x):
        return np.sum(decay(x) - xlogy(counts, decay(x)))

    return minimize(cost, TRUTH, method="Nelder-Mead", tol=1e-9).x


def test_counts_get_the_maximum_likelihood_and_fishers_covariance():
    result, best = (
        PCSPSA(decay, [1, 1], observed=COUNTS, loss="poisson", random_state=0),
        most_likely(COUNTS),
    )
    assert (COUNTS == 0).any()
    assert_allclose(result.x, best, rtol=1e-5)
    information = slopes(best).T / decay(best) @ slopes(best)
    assert_allclose(result.x_covariance, np.linalg.inv(information), rtol=1e-4)
    deviances = 2 * (decay(best) - COUNTS + xlogy(COUNTS, COUNTS / decay(best)))
    assert_allclose(result.residuals, np.sign(decay(best) - COUNTS) * deviances**0.5, atol=1e-4)
    assert result.fun == pytest.approx(deviances.sum())


def test_simulated_counts_are_fitted_by_their_means():
    options = {"observed": COUNTS, "loss": "poisson", "bounds": (0, None), "maxfev": 300}
    result = PCSPSA(lambda x, rng: rng.poisson(decay(x)), [1, 1], random_state=0, **options)
    assert np.all(np.abs(result.x - most_likely(COUNTS)) < Z * result.x_stderr)
    assert np.all(result.x_stderr < 0.5 * np.sqrt(np.diag(result.x_covariance)))


def test_hubers_loss_agrees_with_scipy_and_its_errors_cover():
    rng, scores = np.random.default_rng(0), []
    for _ in range(25):
        data = decay(TRUTH) + rng.normal(0, np.where(rng.random(len(T)) < 0.1, 5, 0.1))
        result = PCSPSA(
            decay, TRUTH, observed=data, sigma=0.1, loss="huber", tol=1e-6, random_state=0
        )
        scores.append((result.x - TRUTH) / np.sqrt(np.diag(result.x_covariance)))
    best = least_squares(lambda x: (decay(x) - data) / 0.1, TRUTH, loss="huber", f_scale=2)
    assert_allclose(result.x, best.x, rtol=1e-4)
    assert result.fun == pytest.approx(2 * best.cost)
    assert result.p_value == pytest.approx(stats.chi2.sf(np.sum(best.fun**2), 28), abs=1e-6)
    # The root mean square of 25 normal scores has a standard error of 0.14.
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=3 * 0.14)


def test_too_few_calls_are_not_blamed_on_the_data():
    def func(level, rate, rng):
        return decay([level, rate]) + 5 * rng.normal(size=len(T))

    with pytest.warns(RuntimeWarning, match="calls are too few to determine .*'rate'"):
        PCSPSA(func, {"level": 3, "rate": 0.5}, observed=DATA, sigma=0.1, maxfev=20, random_state=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "cauchy"}, "one of"),
        ({"loss": "huber"}, "Give sigma"),
        ({"loss": "poisson", "sigma": 1.0}, "Leave sigma out"),
        ({"loss": "poisson", "observed": [1, -1]}, "raw counts"),
        ({"loss": "poisson", "observed": None}, "give observed"),
    ],
)
def test_a_mistaken_loss_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        PCSPSAOptimizer([1, 1], **{"observed": COUNTS} | options)


def test_a_checkpoint_refuses_another_loss(tmp_path):
    options = {"observed": DATA, "sigma": 0.1, "checkpoint": tmp_path / "run.npz", "maxiter": 1}
    PCSPSA(decay, [1, 1], loss="huber", **options)
    with pytest.raises(ValueError, match="loss"):
        PCSPSA(decay, [1, 1], **options)


@pytest.mark.parametrize("count", [8, 1000])
def test_the_plot_shows_a_wrong_datum_among_outputs_of_any_size(count):
    sizes = np.geomspace(10, 1e6, count)
    data = sizes * np.where(np.arange(count) == 1, 10, 1)
    result = PCSPSA(
        lambda x: x[0] * sizes, [2.0], observed=data, sigma=0.1 * data, loss="huber", random_state=0
    )
    display = plotting.plot_fit(result, ax=Figure().subplots())
    display.figure_.draw_without_rendering()
    residuals = display.artists_["residuals"]
    assert_allclose(residuals.get_ydata(), result.residuals)
    assert [text.get_text() for text in residuals.axes.texts] == ["1"]
    assert display.ax_.get_yscale() == "symlog"


def test_a_fixed_seed_is_named_as_the_cause_of_roughness():
    def frozen(x):
        return np.random.default_rng(0).poisson(100 * decay(x)) / 100

    fit = PCSPSA(frozen, [2, 1], observed=decay(TRUTH), sigma=0.1, maxfev=300, random_state=0)
    assert "deterministic but rough, as from a fixed seed" in fit.message


def test_fractions_are_doubted_as_counts_at_the_line_of_the_call():
    with pytest.warns(RuntimeWarning, match="observed has fractions") as said:
        PCSPSA(decay, TRUTH, observed=decay(TRUTH), loss="poisson", random_state=0)
    assert said[0].filename == __file__


def test_an_output_may_have_a_sigma_and_no_datum():
    options = {"observed": {"p": 1.0, "q": 2.0}, "sigma": dict.fromkeys("rqp", 0.1)}
    fit = PCSPSA(lambda a: {"p": a, "q": 2 * a, "r": 3 * a}, {"a": 2.0}, **options)
    assert_allclose(fit.outputs, [1, 2, 3])
