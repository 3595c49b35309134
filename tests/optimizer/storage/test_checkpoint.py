"""A checkpoint resumes to the bit, and a wrong one is refused and left alone."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import pcgrad
from pcgrad import PCSPSA, PCSPSAOptimizer, tune
from pcgrad._optimizer import checkpoint, schema
from pcgrad._optimizer.problem.feasible import FeasibleSet
from tests.cases import bowl
from tests.support import Recorder, Z, q

# Written by earlier releases. They must stay readable, so never rewrite them.
RELEASED = Path(__file__).with_name("format_1")
FORMAT_1 = RELEASED / "two_iterations.npz"
FORMAT_2 = RELEASED.with_name("format_2") / "restricted.npz"
RELEASED_OPTIONS = {
    "searching": (3, {"maxfev": 1500}),
    "midway": (3, {"maxfev": 1500, "bounds": [(-4, 4), (1, 1), (None, 5)]}),
    "coupled": (2, {"maxfev": 1500, "crn": True, "x_scale": 2.0}),
    "many_coordinates": (40, {"maxfev": 8000}),
    "finished": (2, {"maxfev": 400}),
}

KILLED_RUN = """
import itertools, os, sys
from pcgrad import PCSPSA
from tests.cases import bowl

calls = itertools.count()
func = lambda x, rng: os._exit(9) if next(calls) == 130 else bowl(x, rng)
PCSPSA(func, [3.0, 2.0], maxfev=300, random_state=0, checkpoint=sys.argv[1])
"""


def run(path, x0=(3.0, 2.0), **options):
    """Return the result, and the number of calls that this process made for it."""
    recorder, options = Recorder(bowl), {"maxfev": 300, "random_state": 0} | options
    return PCSPSA(recorder, x0, checkpoint=path, **options), recorder.calls


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_a_killed_process_resumes_to_the_bit(path):
    root = Path(pcgrad.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, path], cwd=root).returncode == 9
    spent = PCSPSAOptimizer.load(path).result().nfev
    resumed, calls = run(path)
    assert spent > 90
    assert spent + calls == 300
    np.testing.assert_equal(dict(resumed), dict(run(None)[0]))


def test_more_iterations_continue_the_same_path(path):
    first, _ = run(path, maxiter=2)
    second, calls = run(path, maxiter=5)
    assert first.nfev + calls == second.nfev
    np.testing.assert_equal(dict(second), dict(run(None, maxiter=5)[0]))


@pytest.mark.parametrize("random_state", [0, None])
def test_a_finished_run_costs_nothing_to_repeat(path, random_state):
    first, _ = run(path, random_state=random_state)
    again, calls = run(path, random_state=random_state)
    assert calls == 0
    np.testing.assert_equal(dict(again), dict(first))


def test_a_larger_budget_reopens_a_finished_run(path):
    first, _ = run(path)
    second, calls = run(path, maxfev=500)
    assert (calls, second.nfev, second.status) == (200, 500, 1)
    assert_array_equal(second.history["x"][: first.nit], first.history["x"])


def test_a_tighter_tol_reopens_a_converged_run(path):
    first, _ = run(path, maxfev=1000, tol=0.1)
    second, _ = run(path, maxfev=1000, tol=1e-12)
    assert (first.status, second.status, second.nfev) == (0, 1, 1000)


@pytest.mark.parametrize(
    "change",
    [
        {"x0": [3.0, 2.5]},
        {"x0": [3.0, 2.0, 1.0]},
        {"bounds": (0, 9)},
        {"x_scale": 2},
        {"crn": True},
        {"random_state": 1},
        {"maxfev": 100},
    ],
    ids=str,
)
def test_another_problems_checkpoint_is_refused_and_kept(path, change):
    run(path, maxiter=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it differs in {next(iter(change))}"):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"my notes",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-900] + bytes([data[-900] ^ 1]) + data[-899:],
        lambda data: data.replace(b"{'descr'", b"{(descr'", 1),
    ],
    ids=["empty", "text", "cut short", "one bit", "array header"],
)
def test_a_damaged_checkpoint_is_refused_and_kept(path, damage):
    damaged = damage(FORMAT_1.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        run(path)
    assert path.read_bytes() == damaged


def test_a_newer_format_asks_for_an_upgrade(path):
    header = json.dumps({"kind": "pcgrad.PCSPSA", "format": checkpoint.FORMAT + 1}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8), numbers=np.zeros(1))
    with pytest.raises(ValueError, match="upgrade pcgrad"):
        run(path)


def test_a_missing_folder_is_reported_before_any_call(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder"):
        run(tmp_path / "absent" / "run.npz")


def test_a_failed_write_leaves_the_previous_checkpoint(path, monkeypatch):
    run(path, maxiter=1)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        run(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (FORMAT_1, {}),
        (RELEASED / "revision_2.npz", {}),
        (FORMAT_2, {"constraints": LinearConstraint([1, -1], -1, 1), "integrality": [1, 0]}),
    ],
    ids=["format 1", "format 1, revision 2", "format 2"],
)
def test_each_format_still_resumes(path, file, options):
    shutil.copy(file, path)
    saved = PCSPSAOptimizer.load(path).result()
    assert saved.nit == 2
    resumed, calls = run(path, **options)
    assert saved.nfev + calls == resumed.nfev == 300
    assert_array_equal(resumed.history["x"][:2], saved.history["x"])
    assert_allclose(resumed.x, 1, atol=0.05)


def fit_a_line(path, **options):
    def line(x, rng):
        return {t: x[0] + x[1] * k + 0.1 * rng.normal() for k, t in enumerate("abc")}

    data = {"observed": {"a": 1, "b": 2, "c": 3}, "sigma": 0.5, "bounds": (-4, 4), "explore": True}
    return PCSPSA(line, [3.0, 2.0], checkpoint=path, random_state=0, **data, **options)


def tune_a_bowl(path, **options):
    def score(a, b, kind, rng):
        return -((a - 1) ** 2) - np.log(b) ** 2 - (kind == "poor") + 0.01 * rng.normal()

    space = {"a": (-4.0, 4.0), "b": (0.01, 100.0), "kind": ["poor", "good"]}
    result = tune(score, space, maximize=True, checkpoint=path, random_state=0, **options)
    return result.update(x=[result.params["a"], result.params["b"]]) or result


@pytest.mark.parametrize("later", [0, 1], ids=["this revision", "a later one"])
@pytest.mark.parametrize("job", [fit_a_line, tune_a_bowl])
@pytest.mark.parametrize("folder", ["format_3", "format_4"])
def test_formats_3_and_4_open_and_go_on(folder, job, later, path, monkeypatch):
    shutil.copy(RELEASED.with_name(folder) / f"{job.__name__}.npz", path)
    monkeypatch.setattr(checkpoint, "REVISION", checkpoint.REVISION + later)
    saved = PCSPSAOptimizer.load(path).result()
    resumed = job(path, maxfev=400)
    assert (saved.nfev, resumed.nfev) == (150, 400)
    assert_array_equal(resumed.history["fun"][: saved.nit], saved.history["fun"])
    assert_allclose(resumed.x, 1, atol=0.05)


@pytest.mark.parametrize("folder", ["format_3", "format_4"])
def test_a_search_of_the_box_keeps_its_calls_through_an_upgrade(folder, path, monkeypatch):
    shutil.copy(RELEASED.with_name(folder) / "exploring.npz", path)
    monkeypatch.setattr(checkpoint, "REVISION", checkpoint.REVISION + 1)
    calls = checkpoint.read(path)[0].calls
    assert_array_equal(calls.numbers, np.arange(-2, 18))
    assert_allclose(calls.costs, np.sum((calls.points - 1) ** 2, axis=1), atol=Z * 0.1)
    resumed, made = run(path, bounds=(-4, 4), explore=True, maxfev=60)
    assert made == 42
    assert_allclose(resumed.x, 1, atol=0.3)


@pytest.mark.parametrize("name", schema.LASTING)
def test_the_schema_has_a_key_for_each_lasting_field(name):
    cls, keys = schema.RECORDS[name]
    assert sorted(keys.values()) == sorted(schema.saved_fields(cls))


@pytest.mark.parametrize("name", RELEASED_OPTIONS)
def test_a_released_checkpoint_opens_whole_and_goes_on(name, path):
    (dim, options), saved = (
        RELEASED_OPTIONS[name],
        json.loads((RELEASED / "states.json").read_text())[name],
    )
    shutil.copyfile(RELEASED / f"{name}.npz", path)
    opened = PCSPSAOptimizer.load(path).result()
    assert (opened.nfev, opened.x.tolist()) == (saved["nfev"], saved["x"])
    assert np.isfinite(opened.jac).all() == (name != "searching")
    resumed, calls = run(path, np.resize([3.0, 1.0, -2.0], dim), random_state=7, **options)
    assert resumed.history["x"][: len(saved["path"])].tolist() == saved["path"]
    assert resumed.nfev == saved["nfev"] + calls <= options["maxfev"]
    assert_allclose(resumed.x, 1, atol=0.1)


def test_a_finished_released_run_reopens_with_a_larger_budget(path):
    shutil.copyfile(RELEASED / "finished.npz", path)
    resumed, calls = run(path, [3.0, 1.0], random_state=7, maxfev=800)
    assert (calls, resumed.nfev) == (400, 800)
    assert resumed.improvement == pytest.approx(4, abs=4 * resumed.improvement_stderr)


def test_a_batch_that_the_released_algorithm_asked_for_is_counted():
    optimizer = PCSPSAOptimizer.load(RELEASED / "asked.npz")
    with pytest.warns(RuntimeWarning, match="earlier pcgrad"):
        optimizer.tell(np.zeros(32))
    assert optimizer.result().nfev == 88 + 32
    while not optimizer.done:
        optimizer.tell(np.sum((optimizer.ask() - 1) ** 2, axis=1))
    assert_allclose(optimizer.result().x, 1, atol=0.01)


def test_the_path_is_resolved_once(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    run("relative.npz", callback=lambda x: monkeypatch.chdir(tmp_path / "other"))
    run("~/home.npz")
    assert {p.name for p in tmp_path.rglob("*")} == {"other", "relative.npz", "home.npz"}


def test_a_second_run_on_one_checkpoint_is_refused(path):
    def intrude(x):
        with pytest.raises(RuntimeError, match="in use by another run"):
            run(path)
        root, command = Path(pcgrad.__file__).parents[1], [sys.executable, "-c", KILLED_RUN, path]
        assert (
            b"in use by another run"
            in subprocess.run(command, cwd=root, capture_output=True).stderr
        )
        raise StopIteration

    assert run(path, callback=intrude)[0].status == 99
    assert run(path)[0].nfev == 300


def test_the_mode_is_kept(path):
    run(path, maxiter=1)
    path.chmod(0o600)
    run(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_flipped_bit_in_the_shape_of_an_array_is_refused(path):
    run(path)
    data = bytearray(path.read_bytes())
    data[data.rindex(b",), }") - 1] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        run(path)


def failing_once(action, error):
    errors = [error]

    def attempt(*args, **keywords):
        if errors:
            raise errors.pop()
        return action(*args, **keywords)

    return attempt


def test_a_lack_of_memory_is_no_damage(path, monkeypatch):
    run(path)
    monkeypatch.setattr(np, "load", failing_once(np.load, MemoryError()))
    with pytest.raises(MemoryError):
        run(path)


def test_a_replace_that_fails_once_is_retried(path, monkeypatch):
    monkeypatch.setattr(os, "replace", failing_once(os.replace, PermissionError()))
    assert run(path)[0].nfev == 300


def test_an_earlier_revision_that_keeps_feasible_opens_without_its_functions(path, monkeypatch):
    ball = NonlinearConstraint(lambda x: x @ x, 0, 16, keep_feasible=True)
    optimizer = PCSPSAOptimizer([3.0, 1.0], constraints=ball, random_state=0)
    optimizer.tell(np.sum((optimizer.ask() - 1) ** 2, axis=1))
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "REVISION", checkpoint.REVISION - 1)
        optimizer.save(path)
    # Saving it again must not need the functions either.
    PCSPSAOptimizer.load(path).save(path)
    assert PCSPSAOptimizer.load(path).result().nfev == optimizer.result().nfev
    resumed = PCSPSAOptimizer.load(path, constraints=ball)
    while not resumed.done:
        resumed.tell(np.sum((resumed.ask() - 1) ** 2, axis=1))
    assert_allclose(resumed.result().x, 1, atol=0.01)


def test_a_stale_batch_counts_its_rows_and_must_have_a_possible_shape(path, monkeypatch):
    optimizer = PCSPSAOptimizer([3.0, 1.0], output_bounds=[(None, 4)], maxfev=300, random_state=0)
    count = len(optimizer.ask())
    monkeypatch.setattr(checkpoint, "REVISION", checkpoint.REVISION - 1)
    optimizer.save(path)
    monkeypatch.undo()
    resumed = PCSPSAOptimizer.load(path)
    for shape in [(count,), (count, 3), (count + 1, 2), (302, 2), (0, 2)]:
        with pytest.raises(ValueError, match="values must"):
            resumed.tell(np.zeros(shape))
    with pytest.warns(RuntimeWarning, match="earlier pcgrad"):
        resumed.tell(np.zeros((count, 2)))
    assert resumed.result().nfev == count


def test_a_search_that_asks_for_other_points_starts_again(path, monkeypatch):
    optimizer = PCSPSAOptimizer([3.0, 1.0], random_state=0)
    for _ in range(2):
        optimizer.tell(np.sum((optimizer.ask() - 1) ** 2, axis=1))
    optimizer.save(path)
    monkeypatch.setattr("pcgrad._calibration.search._FIRST", 0.1)
    resumed = PCSPSAOptimizer.load(path)
    with pytest.warns(RuntimeWarning, match="starts again"):
        resumed.ask()
    assert resumed.result().nfev == optimizer.result().nfev
    while not resumed.done:
        resumed.tell(np.sum((resumed.ask() - 1) ** 2, axis=1))
    assert_allclose(resumed.result().x, 1, atol=0.01)


@pytest.mark.parametrize("batches", [2, 9])
def test_loading_only_checks_the_constraints(path, batches):
    calls = []
    ball = NonlinearConstraint(lambda x: calls.append(x) or x @ x, 0, 16, keep_feasible=True)
    optimizer = PCSPSAOptimizer([3.0, 1.0], constraints=ball, random_state=0)
    for _ in range(batches):
        optimizer.tell(np.sum((optimizer.ask() - 1) ** 2, axis=1))
    optimizer.save(path)
    calls.clear()
    resumed = PCSPSAOptimizer.load(path, constraints=ball)
    assert np.all(np.equal(calls, [3, 1]))
    assert_array_equal(resumed.ask(), optimizer.ask())


def test_the_lock_holds_when_func_reads_the_folder(tmp_path):
    path = tmp_path / "a" / "run.npz"
    code = f"import pcgrad; pcgrad.PCSPSA(sum, [1.0], checkpoint={str(path)!r}, random_state=0)"
    errors = []

    def func(x):
        if not errors:
            shutil.copytree(tmp_path / "a", tmp_path / "b")
            errors.append(subprocess.run([sys.executable, "-c", code], capture_output=True).stderr)
        return x @ x

    (tmp_path / "a").mkdir()
    PCSPSA(func, [1.0], maxfev=20, checkpoint=path, random_state=0)
    assert b"in use by another run" in errors[0]


@pytest.mark.filterwarnings("ignore:x0 is not feasible")
def test_a_start_that_another_scipy_moves_elsewhere_is_the_same(tmp_path, monkeypatch):
    options = {"constraints": LinearConstraint([1, 1], 1), "checkpoint": tmp_path / "run.npz"}
    first = PCSPSA(q, [0.0, 0.0], maxfev=200, maxiter=2, random_state=0, **options)
    monkeypatch.setattr(FeasibleSet, "project", lambda *_: np.array([1.0, 0.0]))
    assert (
        PCSPSA(q, [0.0, 0.0], maxfev=200, maxiter=2, random_state=0, **options).nfev == first.nfev
    )
