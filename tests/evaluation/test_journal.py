"""A journal holds every finished call, and the same command again pays for none of them."""

import json
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import pcgrad
from pcgrad import PCSPSA, PCGradientEstimator, PCHessianEstimator, check_gradient
from pcgrad._evaluation.function import UserFunction
from pcgrad._evaluation.journal import Journal, Ledger
from tests.support import Recorder, estimate, q

# These tests interrupt, break and mend func, which changes its code.
pytestmark = pytest.mark.filterwarnings("ignore:.*a func with other code")

X = [1.0, 2.0]
# Written by the release that introduced the format. It must stay readable, so never rewrite it.
FORMAT_1 = Path(__file__).with_name("format_1.jsonl")
RUNS = {
    "gradient": lambda f, **kw: PCGradientEstimator(f, budget=300, **kw).fit(X).estimate().gradient,
    "hessian": lambda f, **kw: PCHessianEstimator(f, budget=400, **kw).fit(X).estimate().hessian,
    "minimum": lambda f, **kw: PCSPSA(f, X, maxfev=300, **kw).history["x"],
    "check": lambda f, **kw: check_gradient(f, [2, 4], X, budget=900, rtol=1e-3, **kw).interval,
}
KILLED_RUN = """
import itertools, os, sys
from pcgrad import PCGradientEstimator
from tests.entropy import fix_entropy
from tests.support import q

fix_entropy()
calls = itertools.count()
func = lambda x, rng: os._exit(9) if next(calls) == 170 else q(x, rng)
PCGradientEstimator(func, budget=300, journal=sys.argv[1]).fit([1.0, 2.0]).estimate()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


def interrupted_after(count, func=q):
    recorder = Recorder(func)

    def mortal(x, rng):
        if recorder.calls >= count:
            raise KeyboardInterrupt
        return recorder(x, rng)

    return mortal


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("options", [{}, {"crn": True}, {"vectorized": True, "crn": True}], ids=str)
def test_an_interrupted_run_goes_on_to_the_same_bits(name, options, path):
    run, whole, rest = RUNS[name], Recorder(q), Recorder(q)
    with pytest.raises(KeyboardInterrupt):
        run(interrupted_after(130), journal=path, **options)
    paid = lines(path)
    expected = run(whole, random_state=int(paid[0]["entropy"], 16), **options)
    np.testing.assert_array_equal(run(rest, journal=path, **options), expected)
    assert len(paid) + rest.calls == whole.calls == len(lines(path))
    np.testing.assert_array_equal(run(interrupted_after(0), journal=path, **options), expected)


def test_a_killed_process_loses_only_the_call_in_flight(path):
    root = Path(pcgrad.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, path], cwd=root).returncode == 9
    RUNS["gradient"](rest := Recorder(q), journal=path)
    assert rest.calls == 300 - 170


def test_pandas_reads_it_and_a_seed_repeats_its_call(path):
    def func(x, rng):
        return {"a": q(x, rng), "b": 1.0} if rng.random() < 0.9 else 1 / 0

    with pytest.warns(RuntimeWarning, match="have failed"):
        result, again = (estimate(func, X, journal=path, on_error="skip") for _ in range(2))
    frame = pd.read_json(path, lines=True, precise_float=True)
    assert (len(frame), frame["error"].notna().sum()) == (result.nfev, result.n_failed)
    assert frame["duration"].min() >= 0
    call = frame[frame["error"].isna()].iloc[-1]
    assert func(np.array(call.point), np.random.default_rng(int(call.seed, 16))) == call.value
    pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())


def test_workers_report_each_slow_call_as_it_ends(path):
    recorder = Recorder(q)

    def slow(x, rng):
        if recorder.calls >= 40:
            raise KeyError
        time.sleep(0.01)
        return recorder(x, rng)

    with joblib.parallel_config(backend="threading"), pytest.raises(KeyError):
        RUNS["minimum"](slow, journal=path, n_jobs=4, random_state=0, batch_size=64)
    assert sum(line["error"] is None for line in lines(path)) >= 40 - 4
    resumed = RUNS["minimum"](q, journal=path, random_state=0, batch_size=64)
    np.testing.assert_array_equal(resumed, RUNS["minimum"](q, random_state=0, batch_size=64))


def test_it_works_beside_a_checkpoint(path):
    options = {"journal": path, "checkpoint": path.with_suffix(".npz")}
    with pytest.raises(KeyboardInterrupt):
        RUNS["minimum"](interrupted_after(130), **options)
    RUNS["minimum"](rest := Recorder(q), **options)
    assert rest.calls == 300 - 130


@pytest.mark.parametrize("cut", [1, 40])
def test_a_torn_last_line_is_mended(path, cut):
    expected = RUNS["gradient"](q, journal=path)
    path.write_bytes(path.read_bytes()[:-cut])
    np.testing.assert_array_equal(RUNS["gradient"](rest := Recorder(q), journal=path), expected)
    assert (rest.calls, len(lines(path))) == (cut > 1, 300)


def test_calls_with_other_args_are_kept_and_not_reused(path):
    def scaled(x, factor, rng):
        return factor * q(x, rng)

    with pytest.warns(RuntimeWarning, match="other args"):
        first, second = (RUNS["gradient"](scaled, args=factor, journal=path) for factor in (1, 4))
    np.testing.assert_allclose(second, 4 * first)
    assert len(lines(path)) == 600


def test_later_estimates_still_differ_without_a_random_state(path):
    def three(func):
        model = PCGradientEstimator(func, budget=100, journal=path).fit(1.0)
        return [model.estimate().gradient for _ in range(3)]

    first = three(q)
    assert len(set(first)) == 3
    assert three(interrupted_after(0)) == first


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_a_function_that_broke_is_called_again_once_mended(path, on_error):
    recorder = Recorder(q)
    with pytest.raises((KeyError, RuntimeError)):
        estimate(
            lambda x, rng: recorder(x, rng) if recorder.calls < 100 else {}[0],
            X,
            journal=path,
            on_error=on_error,
        )
    mended = estimate(rest := Recorder(q), X, journal=path, on_error=on_error)
    assert (mended.n_failed, rest.calls) == (0, 2000 - 100)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my notes", "no journal"),
        ('{"a": 1}\n', "no journal"),
        ('{"journal":2,"entropy":"0x0"}\n', "upgrade pcgrad"),
    ],
)
def test_another_file_is_refused_and_kept(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause):
        RUNS["gradient"](interrupted_after(0), journal=path)
    assert path.read_text() == text


@pytest.mark.filterwarnings("ignore:.*paid for again")
def test_format_1_opens_whole(path):
    shutil.copyfile(FORMAT_1, path)
    calls, journal, identity = lines(path), Journal(path), UserFunction(q).identity
    entropy, job = journal.entropy(identity, (), None), (0, np.array([[1.0]]).tobytes())
    assert entropy == int(calls[0]["entropy"], 16)
    ledger = Ledger(journal, identity, job, entropy, reuses_errors=False)
    firsts = [k for k, call in enumerate(calls) if call["row"] == 0]
    for batch in np.split(calls, firsts[1:]):
        found = ledger.recall([c["seed"] for c in batch], np.array([c["point"] for c in batch]))
        assert [stored.value for stored in found] == [call["value"] for call in batch]
    PCGradientEstimator(q, budget=24, journal=path).fit(1.0).estimate()
    assert path.read_bytes().startswith(FORMAT_1.read_bytes())


def test_memory_does_not_grow_with_the_journal(path):
    model, peaks = PCGradientEstimator(q, vectorized=True, journal=path, random_state=0), []
    for x in range(1, 5):
        tracemalloc.start()
        model.fit(x).estimate()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[-1] < 1.5 * min(peaks)
