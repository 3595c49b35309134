"""`tune` with workers that never wait, with a time limit, and with a callback."""

import json
import os
import threading
import time
from types import SimpleNamespace

import joblib
import numpy as np
import pytest

from pcgrad import Tuner, tune
from tests.support import Z
from tests.tuning.jobs import BEST, SD, SPACE, mean, noisy, value_of


class Counted:
    """Counts calls, raises `error` from call `until` on, and makes a clock run by `seconds`."""

    def __init__(self, until=np.inf, error=KeyboardInterrupt, seconds=lambda now: 1.0):
        self.until, self.error, self.seconds, self.starts, self.now = until, error, seconds, [], 0.0

    def __call__(self, rng, **params):
        if len(self.starts) >= self.until:
            raise self.error
        self.starts.append(self.now)
        self.now += self.seconds(self.now)
        return noisy(rng, **params)


@pytest.fixture
def clocked(monkeypatch):
    """Return a `Counted` function, whose clock is then pcgrad's."""

    def make(**options):
        func = Counted(**options)
        clock = SimpleNamespace(time=lambda: func.now, perf_counter=lambda: func.now)
        for module in ("_optimizer.streaming.pace", "_evaluation.function"):
            monkeypatch.setattr(f"pcgrad.{module}.time", clock)
        return func

    return make


@pytest.fixture
def threads():
    with joblib.parallel_config(backend="threading"):
        yield {"n_jobs": 4, "asynchronous": True, "random_state": 0}


@pytest.mark.parametrize("options", [{"asynchronous": True}, {"timeout": 1e6, "n_jobs": 3}])
def test_with_one_worker_or_ample_time_the_path_is_the_usual_one(options):
    with joblib.parallel_config(backend="threading"):
        usual, result = (
            tune(noisy, SPACE, maxfev=140, random_state=0, **own) for own in ({}, options)
        )
    assert sorted(result.trials["value"]) == sorted(usual.trials["value"])
    assert (result.params, result.fun, result.status) == (usual.params, usual.fun, 1)


def test_a_slow_call_holds_up_no_other_worker(threads):
    def waiting(rng, **params):
        calls.append(params)
        if len(calls) == 100:
            released.set()
        elif len(calls) == 3:
            assert released.wait(60)
        return noisy(rng, **params)

    calls, released = [], threading.Event()
    result = tune(waiting, SPACE, maxfev=120, **threads)
    assert result.nfev == len(calls) == 120
    assert mean(**result.params) < 3 * SD


@pytest.mark.filterwarnings("ignore:.*other code or constants")
def test_after_a_kill_the_journal_pays_for_no_call_twice(threads, tmp_path):
    options = {"maxfev": 60, "journal": (path := tmp_path / "calls.jsonl"), **threads}
    with pytest.raises(KeyboardInterrupt) as raised:
        tune(Counted(until=25), SPACE, **options)
    kept = [json.loads(line)["value"] for line in path.read_text().splitlines()]
    assert raised.value.partial_result.trials["value"] == kept
    assert len(kept) > 25 - threads["n_jobs"]
    result = tune(func := Counted(), SPACE, **options)
    assert result.trials["value"][: len(kept)] == kept
    assert (len(func.starts), len(set(result.trials["value"]))) == (60 - len(kept), 60)
    again = tune(Counted(until=0), SPACE, **options | {"asynchronous": False})
    assert (again.params, again.fun) == (result.params, result.fun)


def test_an_edge_of_the_domain_is_a_failure_and_any_other_exception_ends_the_run(threads):
    def edged(rng, **params):
        if params["share"] > 0.8:
            raise ValueError
        return noisy(rng, **params)

    def once(rng, **params):
        if next(counter) == 7:
            raise ValueError
        return noisy(rng, **params)

    with pytest.warns(RuntimeWarning, match="raised ValueError"):
        result = tune(edged, SPACE, maxfev=60, **threads)
    assert result.n_failed > 0
    assert result.nfev == len(result.trials["value"]) == 60
    counter = iter(range(100))
    with pytest.raises(ValueError, match="partial_result"):
        tune(once, SPACE, **threads | {"n_jobs": 1})
    with pytest.raises(KeyError):
        tune(Counted(until=7, error=KeyError), SPACE, **threads)


def test_processes_that_replay_their_noise_are_caught():
    rng = np.random.default_rng(0)
    with pytest.raises(RuntimeError, match="named rng"):
        tune(lambda **p: noisy(rng, **p), SPACE, n_jobs=2, asynchronous=True, random_state=0)


def test_a_call_that_kills_its_worker_can_be_skipped():
    def mortal(rng, **params):
        if params == start:
            os._exit(1)
        return noisy(rng, **params)

    start, options = (
        {"share": 1.0, "rate": 1.0, "kind": "a"},
        {"on_error": "skip", "random_state": 0},
    )
    with pytest.warns(RuntimeWarning, match="worker that ran func died"):
        result = tune(
            mortal, SPACE, start=start, n_jobs=2, asynchronous=True, callback=_stop, **options
        )
    assert result.n_failed == 1 < result.nfev


def _stop(result):
    raise StopIteration


@pytest.mark.parametrize(
    "seconds", [lambda now: 1.0, lambda now: 0.5 + now / 50], ids=["even", "slowing"]
)
@pytest.mark.parametrize("timeout", [16, 250])
def test_a_timeout_leaves_time_to_measure_the_answer(clocked, seconds, timeout):
    func = clocked(seconds=seconds)
    result = tune(func, SPACE, timeout=timeout, maxfev=10**6, random_state=0)
    assert 0.7 * timeout < func.starts[-1] < timeout
    assert (result.status, result.success, result.nfev) == (6, True, len(func.starts))
    assert result.message.startswith("The time allowed by timeout is spent.")
    there = np.equal(result.trials["param_share"], result.params["share"])
    fresh = np.array(result.trials["value"])[there][::-1]
    assert np.isclose(np.cumsum(fresh) / np.arange(1, len(fresh) + 1), result.fun).any()
    assert "No fresh call" not in result.message
    assert timeout < 100 or mean(**result.params) < SD / 2


def test_a_sudden_slowdown_starts_no_call_too_late_and_is_owned_up_to(clocked):
    func = clocked(seconds=lambda now: 1.0 if now < 30 else 1000.0)
    result = tune(func, SPACE, timeout=100, random_state=0)
    assert (result.nfev, result.status) == (31, 6)
    assert "No fresh call" in result.message


def test_a_timeout_before_any_call_is_no_success():
    result = tune(Counted(until=0), SPACE, timeout=1e-9, random_state=0)
    assert (result.nfev, result.status, result.success) == (0, 6, False)


@pytest.mark.parametrize("files", [["journal"], ["checkpoint"], ["journal", "checkpoint"]])
def test_a_run_that_timed_out_goes_on_from_its_files(clocked, files, tmp_path):
    options = {name: tmp_path / name for name in files} | {"maxfev": 60, "random_state": 0}
    first = tune(func := clocked(), SPACE, timeout=25, **options)
    result = tune(func, SPACE, **options)
    assert result.trials["value"][: first.nfev] == first.trials["value"]
    assert first.nfev < 25 < 59 <= result.nfev == len(func.starts) <= 60
    assert result.status == 1


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_callback_sees_each_iteration_and_can_stop_the_run(threads, asynchronous):
    def watch(result):
        seen.append(result)
        if result.nit == 4:
            time.sleep(0.05)
            seen.append(len(func.starts))
            raise StopIteration

    seen, func = [], Counted()
    result = tune(func, SPACE, callback=watch, **threads | {"asynchronous": asynchronous})
    assert [own.nit for own in seen[:-1]] == [1, 2, 3, 4]
    assert all(own.params.keys() == SPACE.keys() for own in seen[:-1])
    assert (result.status, result.nfev, len(func.starts)) == (99, seen[-1], seen[-1])
    assert abs(result.fun - mean(**result.params)) < Z * result.fun_stderr


@pytest.mark.parametrize(
    "option", [{"timeout": 0}, {"timeout": "1h"}, {"callback": 3}, {"asynchronous": "yes"}]
)
def test_bad_options_are_refused_before_any_call(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        tune(Counted(until=0), SPACE, **option)


def test_a_budget_that_is_cut_in_the_last_measurement_ends_the_run():
    tuner = Tuner(SPACE, start=BEST, maxfev=30, random_state=0)
    for trial in iter(tuner.ask, None):
        tuner.tell(trial, value_of(trial))
        if (dispatch := tuner._book.dispatch).run.tally.ending:
            tuner._book.dispatch = dispatch.with_budget(dispatch.spent)
    assert mean(**tuner.result().params) < SD
