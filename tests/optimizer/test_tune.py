"""`tune` speaks of names and the user's units throughout."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import OptimizeResult

from pcgrad import tune
from tests.support import Z

SPACE = {
    "rate": (1e-5, 1.0),
    "depth": range(1, 9),
    "width": [64, 16, 32, 128],
    "loss": ["hinge", None, ("huber", 1)],
}


def mean(rate, depth, width, loss):
    misses = np.log10(rate / 0.01) ** 2 + (depth - 3) ** 2 / 2 + np.log2(width / 64) ** 2
    return 0.9 - 0.05 * (misses + 3 * (loss is not None))


def score(rate, depth, width, loss, rng):
    return mean(rate, depth, width, loss) + 0.01 * rng.normal()


def run(func=score, space=SPACE, **options):
    return tune(func, space, **{"maximize": True, "maxfev": 60, "random_state": 0} | options)


@pytest.mark.parametrize("options", [{"maxfev": 200}, {"crn": True, "batch_size": 4}], ids=str)
def test_every_kind_of_parameter_is_found_and_reported_plainly(options):
    result = run(**options)
    best = {"rate": pytest.approx(0.01, rel=0.7), "depth": 3, "width": 64, "loss": None}
    assert result.params == best
    assert [*map(type, result.params.values())] == [float, int, int, type(None)]
    assert abs(result.fun - mean(**result.params)) < Z * result.fun_stderr
    gain = mean(**result.params) - mean(10**-2.5, 4, 32, "hinge")
    assert result.improvement == pytest.approx(gain, abs=Z * result.improvement_stderr + 1e-12)
    assert not {"x", "x_stderr", "jac"} & {*result, *result.history}
    assert result.history["params"]["depth"][-1] == 3
    assert result.history["fun"][-1] == result.fun
    assert abs(result.params["rate"] - 0.01) < Z * result.params_stderr["rate"]
    assert np.isnan(result.params_stderr["loss"])


def test_fun_is_not_the_luckiest_call():
    def flat(x, rng):
        return rng.normal()

    funs = [run(flat, {"x": (0.0, 1.0)}, maxfev=20, random_state=s).fun for s in range(16)]
    # The best of 20 calls is 1.9. Each fun rests on two calls or more.
    assert abs(np.mean(funs)) < Z * np.sqrt(0.5 / len(funs))


def test_distributions_give_their_ranges_and_fixed_values_stay():
    seen = []

    def func(**params):
        seen.append(params)
        return np.log(params["a"] / 2) ** 2 + (params["b"] - 4) ** 2 + params["c"]

    space = {"a": stats.loguniform(1, 100), "b": stats.uniform(2, 3), "c": stats.randint(5, 8)}
    result = run(func, space | {"d": ["only"], "e": (0.5, 0.5)}, maximize=False, start={"c": 7})
    assert seen[0] == {"a": 10, "b": 3.5, "c": 7, "d": "only", "e": 0.5}
    assert [result.params[name] for name in "abc"] == pytest.approx([2, 4, 5], abs=0.2)
    assert {params["c"] for params in seen} == {5, 6, 7}


def test_categories_alone_are_compared():
    def func(first, second, rng):
        return (first == "c") + second + 0.3 * rng.normal()

    result = run(func, {"first": list("abcde"), "second": [False, True]}, maxfev=100)
    assert (result.params, result.nfev) == ({"first": "c", "second": True}, 100)


def test_a_limit_on_another_output_holds():
    def func(size, rng):
        return size + 0.01 * rng.normal(), size**2 + 0.01 * rng.normal()

    assert 1.8 < run(func, {"size": (0.0, 5.0)}, output_bounds=[(None, 4)]).params["size"] < 2


def test_the_journal_is_by_name_and_serves_another_space(tmp_path):
    run(journal=(path := tmp_path / "calls.jsonl"))
    first = json.loads(path.read_text().splitlines()[0])
    assert first["value"] == score(
        **first["params"], rng=np.random.default_rng(int(first["seed"], 16))
    )
    changed = SPACE | {"depth": range(2, 20), "loss": [None, "new"], "width": [32, 64, 256]}
    frame = pd.read_json(path, lines=True)
    for previous in (path, (frame["params"].tolist(), frame["value"])):
        with pytest.warns(RuntimeWarning, match="of the 60 rows.*'loss' is none of its choices"):
            assert mean(**run(space=changed, previous=previous, maxfev=20).params) > 0.88


def test_a_checkpoint_keeps_previous_and_the_error_is_by_name(tmp_path):
    calls = []

    def mortal(**params):
        calls.append(params)
        return mean(**params) if len(calls) != 20 else {}["lost"]

    previous = [{"rate": 0.1, "depth": 2, "width": 16, "loss": None}], [0.6]
    with pytest.raises(KeyError) as raised:
        run(mortal, previous=previous, checkpoint=tmp_path / "run.npz")
    assert "'depth':" in raised.value.__notes__[0]
    assert set(raised.value.partial_result.params) == set(SPACE)
    resumed = run(mean, previous="deleted.jsonl", checkpoint=tmp_path / "run.npz")
    assert resumed.params == run(mean, previous=previous).params
    with pytest.raises(ValueError, match="differs in maximize"):
        run(mean, checkpoint=tmp_path / "run.npz", maximize=False)


def test_trials_list_every_call_also_after_a_resume(tmp_path):
    calls = []

    def func(size, kind, rng):
        if len(calls) == stop:
            raise KeyboardInterrupt
        calls.append((size, kind, value := size + rng.normal()))
        return {"gain": value, "load": size, "error": 1.0} if size > 0.1 else {}["lost"]

    space = {"size": (0.0, 1.0), "kind": ["a", None]}
    options = {"output_bounds": [(None, 5)] * 2, "on_error": "skip", "maxfev": 30}
    options |= {"checkpoint": tmp_path / "run.npz", "journal": tmp_path / "calls.jsonl"}
    stop = 15
    with pytest.warns(RuntimeWarning, match="KeyError"), pytest.raises(KeyboardInterrupt):
        run(func, space, **options)
    stop = None
    with warnings.catch_warnings(action="ignore"):
        trials = run(func, space, **options).trials
    assert [*trials] == [
        *("value", "load", "output_error", "duration", "error", "param_size", "param_kind")
    ]
    sizes, kinds, values = map(list, zip(*calls, strict=True))
    assert (trials["param_size"], trials["param_kind"]) == (sizes, kinds)
    failed = np.less_equal(sizes, 0.1)
    np.testing.assert_equal(trials["value"], np.where(failed, np.nan, values))
    assert trials["error"] == ["KeyError: 'lost'" if own else None for own in failed]
    assert (pd.DataFrame(trials)["duration"] >= 0).sum() == 30


@pytest.mark.parametrize("best", [{0: 1, 1: 5}, {}], ids=str)
def test_the_result_prints_every_parameter_on_a_few_lines(best):
    def func(slack, con, rng):
        return slack + (con is not None) + 0.01 * rng.normal()

    result = run(func, {"slack": (0.0, 1.0), "con": [None, best]}, maxfev=20)
    lines = repr(pickle.loads(pickle.dumps(result))).splitlines()
    assert isinstance(result, OptimizeResult)
    assert len(lines) < 12
    assert {"slack", "con", "fun", "improvement"} <= {line.partition(" ")[0] for line in lines}
    assert repr(best) in str(result)


def test_the_progress_bar_is_in_the_users_sign(capsys):
    run(maxfev=20)
    assert capsys.readouterr() == ("", "")
    run(maxfev=20, disp=True)
    assert "fun=0." in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"space": SPACE | {"depth": (1, 8)}}, r"'depth'.*range\(1, 9\) or \(1.0, 8.0\)"),
        ({"space": SPACE | {"rate": (1.0, 0.1)}}, "'rate'.*lower one first"),
        ({"space": SPACE | {"rate": (0.0, np.inf)}}, "'rate'.*finite"),
        ({"space": SPACE | {"rate": stats.norm(0, -1)}}, "'rate'.*no finite quantiles"),
        ({"space": SPACE | {"loss": "hinge"}}, "'loss'.*list of choices"),
        ({"space": SPACE | {"loss": []}}, "'loss'.*some choices"),
        ({"space": SPACE | {"speed": [1, 2]}}, "'speed'"),
        ({"space": {"rate": (0.0, 1.0)}}, "'depth'"),
        ({"space": [(0.0, 1.0)]}, "dict from names"),
        ({"start": {"depth": 9}}, r"start\['depth'\]"),
        ({"start": {"loss": "log"}}, r"start\['loss'\]"),
        ({"start": {"dept": 3}}, "start has 'dept'"),
        ({"previous": ([{"rate": 1.0}], [0.0])}, "dict of"),
    ],
)
def test_a_mistake_is_named_before_any_call(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(lambda rate, depth, width, loss: pytest.fail("It was called."), **options)
