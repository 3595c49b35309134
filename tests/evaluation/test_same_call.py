"""A stored call is reused when it is the same call, however it was saved, and never otherwise."""

import functools
import io
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from pcgrad import PCSPSA, PCGradientEstimator
from pcgrad._evaluation.fingerprint import Fingerprint
from tests.support import Recorder, estimate, q


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.jsonl"


def optimize(path, **options):
    """Return the answer and the calls that were paid for."""
    recorder, options = Recorder(q), {"maxfev": 100, "random_state": 0} | options
    return PCSPSA(recorder, [1.0, 2.0], journal=path, **options).x.tolist(), recorder.calls


def rewritten(text, change):
    return "".join(json.dumps(change(json.loads(line))) + "\n" for line in text.splitlines())


RESAVED = {
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "BOM and CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank and torn first lines": lambda text: f"\n{text[:50]}\n{text}".encode(),
    "no last newline": lambda text: text.strip().encode(),
    "sorted keys": lambda text: rewritten(text, lambda e: dict(sorted(e.items()))).encode(),
    "rows as floats": lambda text: rewritten(text, lambda e: e | {"row": 1.0 * e["row"]}).encode(),
    "no error column": lambda text: text.replace('"error":null,', "").encode(),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_file_that_was_saved_again_is_reused_and_added_to(path, resave):
    x, _ = optimize(path)
    path.write_bytes(data := resave(path.read_text()))
    assert optimize(path) == (x, 0)
    assert [optimize(path, random_state=1)[1] for _ in range(2)] == [100, 0]
    assert path.read_bytes().startswith(data)


def test_numbers_that_pandas_has_rounded_are_reused_with_a_warning(path):
    x, _ = optimize(path)
    frame = pd.read_json(path, lines=True).sort_values("value")
    frame.to_json(path, orient="records", lines=True)
    with pytest.warns(RuntimeWarning, match="last digits"):
        assert optimize(path) == (pytest.approx(x, abs=1e-6), 0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: '{"journal": "calls.jsonl", "maxfev": 300}', "no journal"),
        (lambda text: pd.read_json(io.StringIO(text), lines=True).to_json(), "lines=True"),
        (lambda text: text.replace('"seed"', '"sd"'), "lacks the key 'seed'"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_kept(path, change, cause):
    optimize(path)
    path.write_text(text := change(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        optimize(path)
    assert path.read_text() == text


def test_paying_again_is_warned_of_once(path):
    optimize(path)
    with pytest.warns(RuntimeWarning, match="paid for again") as heard:
        optimize(path, maxfev=400)
    assert len(heard) == 1


def test_another_process_on_another_processor_pays_nothing(path):
    code = """if True:
        import sys, scipy.stats, pcgrad
        paid = []
        def cost(x, law, letters, rng):
            paid.append(x)
            return ((x - 1) ** 2).sum() + 0.1 * rng.normal()
        args = scipy.stats.norm(0, 1), frozenset("abcdef")
        pcgrad.PCSPSA(cost, [0.0] * 6, args, maxfev=600, journal=sys.argv[1], random_state=0)
        print(len(paid))
    """
    for seed, kernel, paid in (("1", "Haswell", 600), ("2", "Sandybridge", 0)):
        env = os.environ | {"PYTHONHASHSEED": seed, "OPENBLAS_CORETYPE": kernel}
        assert int(subprocess.check_output([sys.executable, "-c", code, path], env=env)) == paid


class Simulator:
    def __init__(self, rate):
        self.rate, self.lock = rate, threading.Lock()

    def __call__(self, x):
        return self.rate * x


def line(x, shape, rng):
    return shape(x[0]) + 0.01 * rng.normal()


@pytest.mark.parametrize(
    "settings",
    [
        lambda rate: {"func": line, "args": (Simulator(rate),)},
        lambda rate: {"func": line, "args": (lambda x: rate * x,)},
        lambda rate: {"func": functools.partial(line, shape=Simulator(rate))},
    ],
    ids=["lock", "lambda", "partial"],
)
def test_changed_settings_reuse_neither_calls_nor_a_pilot(path, settings):
    model = PCGradientEstimator(**settings(1), budget=100, journal=path, random_state=0).fit(1.0)
    with pytest.warns(RuntimeWarning, match="other args"):
        assert model.set_params(**settings(5)).estimate().gradient == pytest.approx(5, abs=0.05)


def test_a_changed_constant_in_func_is_warned_of(path):
    def with_rate(rate):
        return lambda x, rng: rate * q(x, rng)

    estimate(with_rate(1), 1.0, budget=60, journal=path)
    estimate(with_rate(1), 1.0, budget=60, journal=path)
    with pytest.warns(RuntimeWarning, match="other code or constants"):
        estimate(with_rate(5), 1.0, budget=60, journal=path)


def test_args_that_cannot_be_read_are_warned_of(path):
    options = {"args": ((k for k in [1]),), "budget": 60, "journal": path}
    estimate(lambda x, stream, rng: q(x, rng), 1.0, **options)
    with pytest.warns(RuntimeWarning, match="whether the generator in args"):
        estimate(lambda x, stream, rng: q(x, rng), 1.0, **options)


def test_different_contents_have_different_fingerprints():
    loop = []
    loop.append(loop)
    frames = [pd.DataFrame({name: [value]}) for name, value in ("a1", "b1", "a2")]
    laws = [scipy.stats.norm(0, 1), scipy.stats.norm(0, 2), scipy.stats.expon(0, 1)]
    arrays = [np.zeros(2), np.zeros((1, 2)), np.ma.masked_array([0.0, 0.0], [1, 0])]
    calls = [np.sin, np.cos, min, max, Simulator(1).__call__, Simulator(2).__call__]
    values = [1, 1.0, "1", [1], (1,), {1}, [b"a", b"b"], [b"ab"], loop, Simulator, Recorder]
    values += [*frames, *laws, *arrays, *calls, np.random.default_rng(0), np.random.default_rng(1)]
    assert len({Fingerprint(value).text for value in values}) == len(values)


def test_joined_journals_keep_the_entropy_of_each_run(path):
    parts = [path.with_name(name) for name in "ab"]
    for x, part in enumerate(parts):
        estimate(Recorder(q), x, budget=60, journal=part, random_state=None)
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    for x in range(2):
        estimate(recorder := Recorder(q), x, budget=60, journal=path, random_state=None)
        assert recorder.calls == 0


def test_a_journal_beside_a_checkpoint_records_the_entropy_in_use(path):
    options = {"checkpoint": path.with_suffix(".npz"), "journal": path, "maxfev": 100}
    with pytest.raises(SystemExit):
        PCSPSA(lambda x, rng: sys.exit(), [1.0, 2.0], **options)
    optimize(path, random_state=None, checkpoint=options["checkpoint"])
    assert optimize(path, random_state=None)[1] == 0


def test_a_line_that_an_edit_has_damaged_is_named(tmp_path):
    options = {"maxfev": 20, "random_state": 0, "journal": (path := tmp_path / "calls.jsonl")}
    PCSPSA(q, [1.0, 2.0], **options)
    text = path.read_text()
    path.write_text(text.replace("}\n", ",}\n", 1).replace(":", ": ", 1))
    with pytest.warns(RuntimeWarning, match="no longer JSON"):
        PCSPSA(q, [1.0, 2.0], **options)
    path.write_text(text.replace("[1.0,", '["n/a",', 1))
    with pytest.raises(ValueError, match=r"calls\.jsonl.*for a point"):
        PCSPSA(q, [1.0, 2.0], **options)


@pytest.mark.skipif(not hasattr(scipy.stats, "Uniform"), reason="It came with scipy 1.15.")
def test_a_newer_distribution_is_the_same_after_it_has_been_used():
    law = 2 * scipy.stats.Uniform(a=0, b=1)
    before = Fingerprint(law).text
    assert law.mean() == 1
    assert before == Fingerprint(law).text != Fingerprint(2 * scipy.stats.Uniform(a=0, b=2)).text


def test_a_run_is_reused_although_its_previous_journal_has_grown(path, tmp_path):
    func, shared = Recorder(q), tmp_path / "shared.jsonl"
    options = {"bounds": (-2, 2), "explore": True, "maxfev": 20}
    results = []
    for seed in (1, 2):
        PCSPSA(q, [1.0], journal=shared, random_state=seed, **options)
        results.append(PCSPSA(func, [1.0], previous=shared, journal=path, **options).x)
    assert (func.calls, results[0]) == (20, results[1])
    with pytest.warns(RuntimeWarning, match="because previous has changed"):
        PCSPSA(func, [1.0], previous=([[0.0]], [0.0]), journal=path, **options)
