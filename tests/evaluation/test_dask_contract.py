"""A real dask cluster on this machine gives the serial result, even if it loses a worker."""

import os
import random
import time

import dask
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

from pcgrad import PCSPSA, tune
from tests.support import Recorder, estimate, q

# dask does not replace a worker that dies while it starts, and would be waited for forever.
WAIT = 120
RUNNERS = {
    "estimator": lambda func: estimate(func, [1.0, 2.0], budget=300).gradient,
    "optimizer": lambda func: PCSPSA(func, [1.0, 2.0], maxfev=200, random_state=0).x,
}


@pytest.fixture(scope="module")
def client():
    # With two threads each, joblib still sees a parallel cluster while one worker restarts.
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_worker_lost_in_mid_run_changes_nothing(client, runner, tmp_path):
    log, obituary, home = tmp_path / "calls", tmp_path / "died", os.getpid()

    def mortal(x, rng):
        assert os.getpid() != home
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size > 120 and not obituary.exists():
            obituary.touch()
            os._exit(1)
        return q(x, rng)

    client.wait_for_workers(2, timeout=WAIT)
    with joblib.parallel_config(backend="dask"):
        found = RUNNERS[runner](mortal)
    assert obituary.exists()
    np.testing.assert_array_equal(found, RUNNERS[runner](q))


def test_a_cluster_tunes_asynchronously(client):
    def away(x, rng):
        return (x - 0.3) ** 2 + 0.001 * rng.normal() + (os.getpid() == home)

    home = os.getpid()
    with joblib.parallel_config(backend="dask"):
        result = tune(away, {"x": (0.0, 1.0)}, maxfev=40, asynchronous=True, random_state=0)
    assert result.nfev == 40
    assert max(result.trials["value"]) < 1
    assert result.params["x"] == pytest.approx(0.3, abs=0.1)


def test_replayed_noise_is_caught_on_a_cluster(client):
    rng = np.random.default_rng(0)
    with joblib.parallel_config(backend="dask"), pytest.raises(RuntimeError, match="named rng"):
        RUNNERS["estimator"](lambda x: q(x, rng))


def test_threads_that_use_only_their_rng_are_not_accused(client):
    def slow(x, rng):
        # A dask worker advances the global generator by itself meanwhile.
        random.random()
        time.sleep(0.03)
        return q(x, rng)

    with joblib.parallel_config(backend="dask"):
        found = estimate(slow, 1.0, budget=60).gradient
    assert found == estimate(q, 1.0, budget=60).gradient


def test_a_cluster_of_one_thread_is_used_once_it_grows():
    home = os.getpid()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):

        def grow(x):
            cluster.scale(2)
            client.wait_for_workers(2, timeout=WAIT)

        def func(x, rng):
            return q(x, rng) + 100 * (os.getpid() != home)

        result = PCSPSA(func, [1.0], maxfev=100, callback=grow, random_state=0)
    assert result.fun > 50


def test_a_call_that_keeps_killing_its_worker_is_one_failed_call():
    options = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    estimate(recorder := Recorder(q), 1.0, budget=24)
    deadly, home = recorder.points[-1], os.getpid()

    def func(x, rng):
        assert os.getpid() != home
        return os._exit(1) if np.array_equal(x, deadly) else q(x, rng)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        pytest.warns(RuntimeWarning, match="failed"),
    ):
        assert estimate(func, 1.0, budget=24, on_error="skip").n_failed == 1
