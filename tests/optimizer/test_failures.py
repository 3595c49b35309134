"""Failed calls, exceptions and parallel workers never give a silently wrong answer."""

import itertools
import math
import os
from concurrent.futures import BrokenExecutor

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCSPSA
from tests.cases import bowl, raising_at


def run(func, x0=(3.0, 2.0), **options):
    return PCSPSA(func, x0, **{"maxfev": 300, "random_state": 0} | options)


@pytest.mark.parametrize(
    ("failure", "dim"), [(np.nan, 35), (np.inf, 2), (-np.inf, 2), (KeyError, 2)]
)
def test_failed_calls_are_dropped_and_counted_with_one_warning(failure, dim):
    failed = []

    def flaky(x, rng):
        if rng.random() > 0.15:
            return bowl(x, rng)
        failed.append(x)
        if failure is KeyError:
            raise KeyError
        return failure

    with pytest.warns(RuntimeWarning, match="dropped") as caught:
        result = run(flaky, np.full(dim, 3.0), maxfev=150 * dim, on_error="skip")
    assert len(caught) == 1
    assert result.n_failed == len(failed)
    assert_allclose(result.x, 1, atol=0.1)
    assert np.isfinite([result.fun, result.fun_stderr]).all()


@pytest.mark.filterwarnings("ignore:func gave NaN")
@pytest.mark.parametrize("share", [0.7, 1.0])
def test_mostly_failing_calls_are_a_clear_error(share):
    with pytest.raises(RuntimeError, match="Most calls of func failed") as caught:
        run(lambda x, rng: np.nan if rng.random() < share else bowl(x, rng), maxfev=5000)
    assert caught.value.partial_result.status == 4
    assert caught.value.partial_result.nfev < 1000


@pytest.mark.parametrize("log", [np.log, math.log])
def test_probes_beyond_the_domain_mark_its_edge(log):
    calls = []

    def func(x, rng):
        calls.append(x)
        return x[0] - log(x[0]) + 0.3 * rng.normal()

    with pytest.warns(RuntimeWarning, match="give bounds") as caught:
        result = run(func, [0.1], maxfev=1500)
    assert len(caught) == 1
    assert result.x[0] == pytest.approx(1, abs=0.2)
    assert result.nfev == len(calls) <= 1500


@pytest.fixture(scope="module")
def whole():
    """The run that nothing has disturbed."""
    return run(bowl)


@pytest.mark.parametrize("call", [1, 15, 150])
@pytest.mark.parametrize("kind", [ValueError, KeyError, KeyboardInterrupt])
def test_an_exception_keeps_its_type_and_the_run_resumes(kind, call, tmp_path, whole):
    path = tmp_path / "run.npz"
    with pytest.raises(kind) as caught:
        run(raising_at(call, kind("boom"), bowl), checkpoint=path)
    notes = " ".join(caught.value.__notes__)
    assert "partial_result" in notes
    assert ("x = [" in notes) == (kind is not KeyboardInterrupt)
    so_far = caught.value.partial_result
    assert not so_far.success
    assert_array_equal(so_far.history["x"], whole.history["x"][: so_far.nit])
    assert_array_equal(run(bowl, checkpoint=path).history["x"], whole.history["x"])


def test_a_function_that_breaks_for_good_can_be_mended_and_resumed(tmp_path, whole):
    counter, path = itertools.count(), tmp_path / "run.npz"

    def breaking(x, rng):
        return bowl(x, rng) if next(counter) < 20 else math.sqrt(-1)

    with pytest.raises(ValueError, match=r"domain error|nonnegative"):
        run(breaking, checkpoint=path)
    assert_array_equal(run(bowl, checkpoint=path).x, whole.x)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_path_does_not_depend_on_the_workers(backend, whole):
    with parallel_config(backend=backend):
        result = run(lambda x, rng: np.sum((x - 1) ** 2) + 0.1 * rng.normal(), n_jobs=2)
    assert_array_equal(result.history["x"], whole.history["x"])


def test_a_vectorized_function_combines_with_workers():
    def func(points, rng):
        return np.sum((points - 1) ** 2, axis=1) + rng.normal(size=len(points))

    with parallel_config(backend="threading"):
        results = [run(func, maxfev=5000, vectorized=True, n_jobs=n) for n in (1, 2)]
    assert_array_equal(results[0].x, results[1].x)


def test_a_dead_worker_leaves_the_checkpoint_usable(tmp_path, whole):
    def dying(x, rng):
        if np.sum((x - 1) ** 2) < 1e-2:
            os._exit(1)
        return np.sum((x - 1) ** 2) + 0.1 * rng.normal()

    path = tmp_path / "run.npz"
    with pytest.raises(BrokenExecutor) as caught:
        run(dying, n_jobs=2, checkpoint=path)
    assert "worker died" in " ".join(caught.value.__notes__)
    assert caught.value.partial_result.nfev > 0
    assert_array_equal(run(bowl, checkpoint=path).x, whole.x)
