"""PCSPSAOptimizer is the same algorithm, and survives misuse."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCSPSA, PCSPSAOptimizer
from tests.cases import bowl

OPTIONS = {"maxfev": 300, "random_state": 0}


def noisy_bowl():
    rng = np.random.default_rng(0)
    return lambda points: bowl(points, rng)


def finish(optimizer, func):
    while not optimizer.done:
        optimizer.tell(func(optimizer.ask()))
    return optimizer.result()


def test_it_takes_the_path_of_pcspsa():
    told = finish(PCSPSAOptimizer([3.0, 2.0], **OPTIONS), noisy_bowl())
    called = PCSPSA(noisy_bowl(), [3.0, 2.0], vectorized=True, **OPTIONS)
    np.testing.assert_equal(dict(told), dict(called))


def test_misuse_is_refused_and_loses_nothing():
    optimizer, func = PCSPSAOptimizer([3.0, 2.0], **OPTIONS), noisy_bowl()
    while not optimizer.done:
        with pytest.raises(RuntimeError, match=r"call ask\(\)"):
            optimizer.tell([1.0])
        points = optimizer.ask()
        optimizer.ask()[:] = 0
        optimizer.result().x[:] = 0
        assert_array_equal(optimizer.ask(), points)
        with pytest.raises(ValueError, match=f"{len(points) - 1} for {len(points)} points"):
            optimizer.tell(np.zeros(len(points) - 1))
        with pytest.raises(ValueError, match="real number"):
            optimizer.tell(["high"] * len(points))
        optimizer.tell(func(points))
    with pytest.raises(RuntimeError, match="run is over"):
        optimizer.ask()
    clean = finish(PCSPSAOptimizer([3.0, 2.0], **OPTIONS), noisy_bowl())
    assert_array_equal(optimizer.result().x, clean.x)


def test_before_any_value_the_result_is_the_start():
    result = PCSPSAOptimizer([3.0, 2.0], random_state=0).result()
    assert_array_equal(result.x, [3, 2])
    assert (result.status, result.success, result.nfev, result.nit) == (-1, False, 0, 0)


@pytest.mark.parametrize("dim", [2, 35])
@pytest.mark.parametrize("crn", [False, True])
def test_saving_and_loading_at_every_step_changes_no_bit(dim, crn, tmp_path):
    options = {"x0": np.full(dim, 3.0), "bounds": (0, 9), "maxfev": 30 * dim + 200, "crn": crn}
    optimizer, func = PCSPSAOptimizer(**options, random_state=0), noisy_bowl()
    while not optimizer.done:
        values = func(optimizer.ask())
        optimizer.save(tmp_path / "state")
        optimizer = PCSPSAOptimizer.load(tmp_path / "state")
        optimizer.tell(values)
        optimizer = pickle.loads(pickle.dumps(optimizer))
    whole = finish(PCSPSAOptimizer(**options, random_state=0), noisy_bowl())
    np.testing.assert_equal(dict(optimizer.result()), dict(whole))


def test_a_lost_batch_is_survived():
    optimizer, func = PCSPSAOptimizer([3.0, 2.0], **OPTIONS), noisy_bowl()
    optimizer.tell(func(optimizer.ask()))
    with pytest.warns(RuntimeWarning, match="dropped"):
        optimizer.tell([None] * len(optimizer.ask()))
    assert_allclose(finish(optimizer, func).x, 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:func gave NaN")
def test_nothing_but_failures_ends_with_that_status():
    result = finish(
        PCSPSAOptimizer([3.0, 2.0], random_state=0), lambda points: np.full(len(points), np.nan)
    )
    assert (result.status, result.success) == (4, False)


def test_batches_stay_small_in_very_many_dimensions():
    optimizer, func = PCSPSAOptimizer(np.zeros(5000), maxfev=10**8, random_state=0), noisy_bowl()
    for _ in range(3):
        points = optimizer.ask()
        assert points.nbytes < 50e6
        optimizer.tell(func(points))


def test_following_the_streams_sharpens_the_answer():
    def error(wide, seed):
        optimizer = PCSPSAOptimizer(np.ones(4), crn=True, maxfev=400, random_state=seed)
        rng = np.random.default_rng(seed)
        while not optimizer.done:
            points, streams = optimizer.ask(), optimizer.streams()
            assert_array_equal(streams[::2], streams[1::2])
            streams = streams if wide else np.arange(len(points)) // 2
            levels = 3 * rng.normal(size=len(points))[streams]
            optimizer.tell(np.sum(np.expm1(points) - points, axis=1) + levels)
        return np.linalg.norm(optimizer.result().x)

    wide, paired = (np.median([error(own, seed) for seed in range(5)]) for own in (True, False))
    assert wide < paired < 0.2
