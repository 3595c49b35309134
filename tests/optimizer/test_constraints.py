"""Constraints hold where they are promised to, and the constrained minimum is found."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize
from scipy.sparse import csr_array

from pcgrad import PCSPSA, PCSPSAOptimizer
from tests.cases import bowl_at
from tests.support import Recorder, Z


def run(func, x0, constraints=(), bounds=None, **options):
    options = {"maxfev": 600, "random_state": 0, "vectorized": True, **options}
    return minimize(
        func, x0, method=PCSPSA, constraints=constraints, bounds=bounds, options=options
    )


def ball(x):
    return x @ x


@pytest.mark.parametrize("dim", [3, 30])
@pytest.mark.parametrize("corner", [False, True])
def test_shares_sum_to_one_at_every_call(dim, corner):
    best = np.append([0.7, 0.3], np.zeros(dim - 2))
    recorder = Recorder(bowl_at(np.where(best > 0, best + 0.1, -0.2), sd=0.01))
    x0 = np.eye(dim)[-1] if corner else np.full(dim, 1 / dim)
    result = run(
        recorder, x0, LinearConstraint(np.ones(dim), 1, 1), [(0, 1)] * dim, maxfev=150 * dim
    )
    assert_allclose(recorder.points.sum(axis=1), 1, atol=1e-12)
    assert recorder.points.min() >= 0
    assert_allclose(result.x, best, atol=0.06)
    assert result.maxcv < 1e-12
    assert abs(result.jac.sum()) < 1e-9


def test_linear_inequalities_hold_at_every_call_beside_a_fixed_coordinate():
    matrix, recorder = np.array([[1, 1, 1], [1, -1, 0]]), Recorder(bowl_at([2, 0, 0]))
    limit = LinearConstraint(csr_array(matrix), [-np.inf, -1], [4, 1])
    result = run(recorder, [0, 0, 3], limit, [(None, None), (None, None), (3, 3)])
    assert np.all(recorder.points @ matrix.T <= np.array([4, 1]) + 1e-12)
    assert_allclose(result.x, [1, 0, 3], atol=0.03)


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(ball, -np.inf, 1),
        NonlinearConstraint(ball, 1, 1),
        {"type": "ineq", "fun": lambda x, radius: radius - x @ x, "args": (1,)},
        [{"type": "eq", "fun": lambda x: x @ x - 1}, LinearConstraint([1, 0], -2, 2)],
    ],
)
@pytest.mark.parametrize("crn", [False, True])
def test_a_nonlinear_constraint_holds_at_the_answer(constraint, crn):
    result = run(bowl_at([3, 4]), [1.0, 0.0], constraint, crn=crn)
    assert_allclose(result.x, [0.6, 0.8], atol=0.03)
    assert result.success
    assert result.maxcv < 1e-9
    assert np.all(np.abs(result.x - [0.6, 0.8]) < Z * result.x_stderr)


@pytest.mark.parametrize("low", [-np.inf, 1])
def test_keep_feasible_holds_it_at_every_call(low):
    recorder = Recorder(bowl_at([3, 4]))
    result = run(recorder, [1.0, 0.0], NonlinearConstraint(ball, low, 1, keep_feasible=True))
    squares = np.sum(recorder.points**2, axis=1)
    assert np.all((low - 1e-8 <= squares) & (squares <= 1 + 1e-8))
    assert_allclose(result.x, [0.6, 0.8], atol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint([1, 1], 4, 4)},
        {"constraints": NonlinearConstraint(ball, 8, np.inf)},
        {"constraints": LinearConstraint([1, 1], 3.5), "integrality": True},
    ],
)
def test_an_infeasible_start_is_repaired_with_a_warning(options):
    with pytest.warns(OptimizeWarning, match="x0 is not feasible"):
        result = run(bowl_at([2, 2]), [0.0, 0.0], **options)
    assert_allclose(result.x, 2, atol=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint([1, 1], 3), "bounds": [(0, 1)] * 2},
        {"constraints": LinearConstraint([[1, 1], [2, 2]], [1, 3], [1, 3])},
        {"constraints": NonlinearConstraint(ball, -np.inf, -1)},
        {
            "constraints": LinearConstraint([2, 4], 1, 1),
            "integrality": True,
            "bounds": [(-9, 9)] * 2,
        },
        {"bounds": [(0, 1), (0.2, 0.8)], "integrality": True},
    ],
)
def test_an_empty_set_is_refused_before_any_call(options):
    with pytest.raises(ValueError, match=r"infeasible|No feasible point"):
        run(recorder := Recorder(bowl_at(0)), [0.5, 0.5], **options)
    assert not recorder.calls


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": ball}, "must be scipy's"),
        ({"constraints": {"type": "less", "fun": ball}}, "needs a"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "2 columns"),
        (
            {"constraints": {"type": "eq", "fun": lambda x: np.random.default_rng().random()}},
            "output_bounds",
        ),
        ({"integrality": [True] * 3}, "integrality must be"),
        ({"output_bounds": [(1, 0)]}, "output_bounds must have low"),
        ({"output_bounds": [(0, 1)]}, "There must be 2"),
    ],
)
def test_a_bad_option_names_its_cause(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(bowl_at(0), [0.5, 0.5], **options)


@pytest.mark.parametrize(
    ("centre", "x0", "options", "best"),
    [
        ([3.2, -6.9, 40], [0, 0, 0], {}, [3, -7, 40]),
        ([3.2, 0.45], [0, 0], {"integrality": [True, False]}, [3, 0.45]),
        ([1.2, -0.1, 0.8], [0, 1, 0], {"bounds": [(0, 1)] * 3}, [1, 0, 1]),
        ([6, 3, 4], [10, 0, 0], {"constraints": LinearConstraint([1, 1, 1], 10, 10)}, [5, 2, 3]),
        ([4, 2], [6, 0], {"constraints": LinearConstraint([2, 3], 12, 12)}, [3, 2]),
        ([4, 6], [0, 0], {"constraints": LinearConstraint([1, 2], ub=11.5)}, [3, 4]),
        (
            [3, 2],
            [0, 0],
            {"constraints": LinearConstraint([1, 1], ub=3.4), "integrality": [1, 0]},
            [2, 1.4],
        ),
    ],
)
@pytest.mark.parametrize("sd", [0, 0.1])
def test_whole_numbers(centre, x0, options, best, sd):
    options, recorder = {"integrality": True, **options}, Recorder(bowl_at(centre, sd))
    result = run(recorder, x0, **options)
    whole = recorder.points[:, np.broadcast_to(options["integrality"], len(x0)).astype(bool)]
    assert_array_equal(whole, np.rint(whole))
    if limit := options.get("constraints"):
        assert all(np.min(limit.residual(point)) > -1e-9 for point in recorder.points)
    assert_allclose(result.x, best, atol=0.05)


def cost_and_load(x, rng):
    noise = rng.standard_normal((2, *x.shape[:-1]))
    return np.sum(x**2, axis=-1) + 0.1 * noise[0], 2 - x.sum(axis=-1) + 0.3 * noise[1]


def test_the_answer_keeps_a_margin_inside_a_noisy_limit():
    # The second start breaks the limit.
    results = [
        run(cost_and_load, x0, output_bounds=[(None, 0)], random_state=seed, crn=seed % 2)
        for seed, x0 in enumerate([[3.0, 1.0]] * 4 + [[-1.0, 0.0]] * 4)
    ]
    slack = np.array([result.x.sum() - 2 for result in results])
    assert np.sum(slack >= 0) >= 6
    assert_allclose([result.x for result in results], 1, atol=0.3)
    assert {(result.success, result.maxcv) for result in results} == {(True, 0)}
    scores = [(r.outputs + own) / r.outputs_stderr for r, own in zip(results, slack, strict=True)]
    assert np.mean(np.abs(scores) < 1.96) > 0.95 - Z * np.sqrt(0.95 * 0.05 / len(scores))


def test_a_limit_out_of_reach_is_no_success():
    result = run(cost_and_load, [0, 0], bounds=[(-1, 0.5)] * 2, output_bounds=[(None, 0)])
    assert (result.success, result.status) == (False, 5)
    assert "output_bounds[0]" in result.message
    assert result.maxcv == pytest.approx(1, abs=0.3)


EVERYTHING = {
    "constraints": [NonlinearConstraint(ball, 0, 30), LinearConstraint([1, 1, -1], 0, 0)],
    "integrality": [True, False, False],
    "output_bounds": [(None, 0)],
    "maxfev": 400,
    "random_state": 0,
}


def test_all_options_resume_from_a_checkpoint_to_the_bit(tmp_path):
    path, x0 = tmp_path / "run.npz", [2, 1, 3]
    PCSPSA(cost_and_load, x0, checkpoint=path, maxiter=3, **EVERYTHING)
    resumed = PCSPSA(cost_and_load, x0, checkpoint=path, journal=tmp_path / "calls", **EVERYTHING)
    np.testing.assert_equal(dict(resumed), dict(PCSPSA(cost_and_load, x0, **EVERYTHING)))
    with pytest.raises(ValueError, match="differs in output_bounds"):
        PCSPSA(cost_and_load, x0, checkpoint=path, **EVERYTHING | {"output_bounds": [(None, 1)]})


def test_ask_and_tell_needs_its_functions_again_after_a_load(tmp_path):
    optimizer, rng = PCSPSAOptimizer([2, 1, 3], **EVERYTHING), np.random.default_rng(0)
    for _ in range(8):
        optimizer.tell(np.transpose(cost_and_load(optimizer.ask(), rng)))
    with pytest.raises(ValueError, match="the objective and 1 more"):
        optimizer.tell(np.zeros(len(optimizer.ask())))
    optimizer.save(path := tmp_path / "run.npz")
    assert_array_equal(PCSPSAOptimizer.load(path).result().x, optimizer.result().x)
    with pytest.raises(RuntimeError, match="Pass them again"):
        PCSPSAOptimizer.load(path).ask()
    loaded = PCSPSAOptimizer.load(path, constraints=EVERYTHING["constraints"])
    for twin in (loaded, pickle.loads(pickle.dumps(optimizer))):
        assert_array_equal(twin.ask(), optimizer.ask())


def assert_scores_below(scores, size):
    """Their root mean square is not above `size` beyond chance."""
    assert np.sqrt(np.mean(scores**2)) < size * (1 + Z / np.sqrt(2 * scores.size))


def test_error_bars_cover_the_minimum_in_many_dimensions():
    results = [run(bowl_at(1, 0.5), np.zeros(30), maxfev=3000, random_state=s) for s in range(4)]
    # These are 2.4 times as wide as a round bowl needs, for the flatter axes of others.
    assert_scores_below(np.array([(r.x - 1) / r.x_stderr for r in results]), 1 / 2.4)


def test_error_bars_cover_the_minimum_and_the_gradient():
    results = [run(bowl_at([1, 2], 0.5), [0.0, 0.0], random_state=seed) for seed in range(12)]
    x, x_stderr, jac, jac_stderr = (
        np.array([r[name] for r in results]) for name in ("x", "x_stderr", "jac", "jac_stderr")
    )
    least = 0.95 - Z * np.sqrt(0.95 * 0.05 / x.size)
    # The bands are 1.7 times as wide as a parabola needs, for what a polynomial misses elsewhere.
    assert_scores_below((x - [1, 2]) / x_stderr, 1 / 1.7)
    assert np.mean(np.abs(jac - 2 * (x - [1, 2])) < 1.96 * jac_stderr) > least
    assert np.median(1.96 * x_stderr) < 8 * np.sqrt(np.mean((x - [1, 2]) ** 2))


def test_a_coordinate_that_does_not_matter_is_not_pinned_down():
    results = [
        run(lambda x, rng: bowl_at([1])(x[:, :1], rng), [0.0, 0.0], random_state=seed)
        for seed in range(5)
    ]
    errors = np.median([result.x_stderr for result in results], axis=0)
    assert errors[0] < 0.05
    assert np.isinf(errors[1])


def test_a_start_just_inside_a_kept_curve_is_not_taken_for_the_units():
    positive = NonlinearConstraint(lambda x: x, 0, 9, keep_feasible=True)
    for seed in range(3):
        result = run(bowl_at([0.2, 0.3, 0.5], 0.005), [1e-5] * 3, positive, random_state=seed)
        assert_allclose(result.x, [0.2, 0.3, 0.5], atol=0.02)
