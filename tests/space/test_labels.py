"""Labels are matched or refused, however a table or a file has retyped or reordered them."""

import csv
import io
import json
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCSPSA, PCGradientEstimator, PCSPSAOptimizer, tune
from pcgrad._optimizer import checkpoint
from pcgrad._space.labels import untyped

SPACE = {
    "x": (0.0, 1.0),
    "depth": [None, 5, 10],
    "bias": [True, False],
    "layers": [(8,), (8, 4)],
    "rate": [0.1, 1 / 3],
    "model": {"tree": {"leaves": (2, 64, "log")}, "line": {}},
}
ROWS = [
    {
        "x": k / 16,
        "depth": SPACE["depth"][k % 3],
        "bias": k % 2 == 0,
        "layers": SPACE["layers"][k < 5],
    }
    | {"rate": SPACE["rate"][k > 7], "model": "line"}
    | ({"model": "tree", "leaves": 2 + k} if k % 4 else {})
    for k in range(12)
]
VALUES = np.arange(12.0)
FRAME = pd.DataFrame(ROWS)
TABLE = FRAME.assign(value=VALUES)


@pytest.fixture
def given(tmp_path):
    """Returns the earlier calls in the table of a run that `solve` begins."""

    def stop(*x, **params):
        raise KeyboardInterrupt

    def read(previous, solve=tune, first=SPACE, **options):
        path = tmp_path / "run"
        with pytest.raises(KeyboardInterrupt):
            solve(stop, first, previous=previous, checkpoint=path, random_state=0, **options)
        calls = checkpoint.read(path)[0].calls
        path.unlink()
        return np.column_stack([calls.points, calls.values])

    return read


def resave(path, edit):
    lines = [edit(json.loads(line)) for line in path.read_text().splitlines()]
    path.write_text("".join(json.dumps(line, sort_keys=True) + "\n" for line in lines))


def as_text(table):
    return io.StringIO(table.to_csv(index=False))


FORMS = {
    "frame": lambda: (FRAME, VALUES),
    "spare columns": lambda: (TABLE.assign(seconds=1.0).iloc[:, ::-1], TABLE["value"]),
    "values in another order": lambda: (FRAME, TABLE["value"][::-1]),
    "other row labels": lambda: (
        FRAME.set_axis(range(11, -1, -1)),
        pd.Series(VALUES, range(11, -1, -1)),
    ),
    "read_csv": lambda: pd.read_csv(as_text(TABLE)),
    "csv": lambda: ([*csv.DictReader(as_text(FRAME))], [*map(str, VALUES)]),
    "read_json": lambda: pd.read_json(io.StringIO(TABLE.to_json(orient="records"))),
    "padded": lambda: pd.read_csv(io.StringIO(TABLE.to_csv(sep=";").replace(";", "; ")), sep=";"),
    "to_dict": TABLE.to_dict,
    "nullable": TABLE.convert_dtypes,
    "narrow types": lambda: TABLE.astype({"bias": int, "rate": "float32", "model": "category"}),
    "prefix": lambda: FRAME.add_prefix("param_").assign(value=VALUES, x=9.0),
    "Optuna's": lambda: pd.concat(
        [
            FRAME.add_prefix("params_").assign(value=own, state=state)
            for own, state in ((VALUES, "COMPLETE"), (-1.0, "PRUNED"), (np.nan, "RUNNING"))
        ]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_previous_gives_the_same_calls(form, given):
    expected = given((ROWS, VALUES))
    assert_array_equal(expected[:, -1], VALUES)
    assert_array_equal(given(FORMS[form]()), expected)


def test_rows_that_cannot_be_used_are_counted_in_one_warning(given):
    rows = [
        ROWS[0] | own for own in ({"depth": 7}, {"depth": 8}, {"x": "?"}, {"model": "tree"}, {}, {})
    ]
    with pytest.warns(
        RuntimeWarning, match="5 of the 6 rows.*In 2 of them, 'depth' is none"
    ) as heard:
        calls = given((rows, [0, 0, 0, 0, "lost", 1]))
    assert len(calls) == len(heard) == 1


@pytest.mark.parametrize(
    ("entry", "cell", "cause"),
    [
        ([1, 0.5, 1.0], 1.0, "could be several"),
        ((0.001, 1.0), 0.0, "no logarithm"),
        (["none", "l2"], np.nan, "none of its choices"),
        ((-1.0, 1.0), "(0.5)", "no finite number"),
        ((0.5, 0.5), 0.4, "now fixed"),
    ],
)
def test_a_row_is_not_guessed_at(entry, cell, cause, given):
    with pytest.warns(RuntimeWarning, match=cause):
        assert not len(given(pd.DataFrame({"a": [cell], "value": 0.0}), first={"a": entry}))


@pytest.mark.parametrize(
    ("previous", "cause"),
    [
        (FRAME, "needs a column 'value'"),
        (TABLE.drop(columns="bias"), "'bias' is not among"),
        ((FRAME[1:], pd.Series(0.0, range(2, 13))), "different row labels"),
        ((ROWS, VALUES[1:]), "each of its 11 values"),
    ],
)
def test_previous_that_cannot_be_matched_is_refused(previous, cause):
    with pytest.raises(ValueError, match=cause):
        tune(lambda **params: pytest.fail("It was called."), SPACE, previous=previous)


def test_the_path_of_a_table_is_refused_with_the_cure(tmp_path, given):
    TABLE.to_csv(path := tmp_path / "trials.csv", index=False)
    with pytest.raises(ValueError, match=r"previous=pandas\.read_csv"):
        tune(lambda **params: 0, SPACE, previous=path, random_state=0)
    assert_allclose(given(pd.read_csv(path)), given(TABLE))


@pytest.mark.parametrize("text", ["1in", "3or 4", "0x1for", r"'\d'", r"['\777']", r"b'\u1'"])
def test_odd_text_stays_text_without_a_warning_or_a_filter(text, monkeypatch):
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        monkeypatch.context() as own,
    ):
        own.delattr(warnings, "catch_warnings")
        assert untyped(text) == text
    assert not said


def test_literals_may_quote_anything():
    value = ("1in", "it's", 'a "b" or #c\\d\n', None, False, -1e-5, {"if": (1,)})
    assert untyped(repr(value)) == untyped(value)


def test_a_column_of_the_table_itself_is_not_taken_for_a_parameter():
    table = {"number": [0], "value": [1.0], "params_a": [0.5]}
    with pytest.raises(ValueError, match="'number' is not among"):
        tune(lambda a, number: a, {"a": (0.0, 1.0), "number": range(3)}, previous=table)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_named_start_takes_earlier_points_by_name(kind, given):
    table = pd.DataFrame({"b": [0.9, 0.8], "value": [1.0, 2.0], "a": [0.1, 0.2]})
    options = {"first": kind({"a": 0.5, "b": 0.5}), "bounds": (0, 1), "explore": True}
    for previous in (
        table,
        (table[["b", "a"]], table["value"]),
        (table[["a", "b"]].values, [1, 2]),
    ):
        assert_array_equal(given(previous, PCSPSA, **options), [[0.1, 0.9, 1], [0.2, 0.8, 2]])


def two_outputs(a, rng):
    return {
        "cost": (a - 1) ** 2 + 0.01 * rng.normal(),
        "backlog": (a + 1) ** 2 + 0.01 * rng.normal(),
    }


LIMITED = {"output_bounds": [(None, 50)], "maxfev": 20, "random_state": 0}


def test_earlier_outputs_are_matched_to_those_of_func(tmp_path):
    def path_of(previous):
        return tune(two_outputs, {"a": (-3.0, 3.0)}, previous=previous, **LIMITED).trials["param_a"]

    journal = tmp_path / "calls.jsonl"
    trials = tune(two_outputs, {"a": (-3.0, 3.0)}, journal=journal, **LIMITED).trials
    table = pd.DataFrame(trials).sort_index(axis=1)
    expected = path_of((table, table[["value", "backlog"]].to_numpy()))
    resave(journal, lambda line: line | {"outputs": None})
    outputs = table.rename(columns={"value": "cost"})[["backlog", "cost"]]
    for previous in (trials, table, (table, outputs), journal):
        assert path_of(previous) == expected
    with pytest.warns(RuntimeWarning, match=r"no column for the outputs \['backlog'\]"):
        path_of(table.drop(columns="backlog"))


def test_earlier_outputs_are_matched_after_a_save(tmp_path):
    def next_points(columns):
        values = pd.DataFrame({"cost": [4.0, 0.0, 1.0], "backlog": [0.0, 4.0, 1.0]})[columns]
        options = {"bounds": (-3, 3), "explore": True, "previous": ([-1, 1, 0], values)}
        PCSPSAOptimizer([0.0], **options, **LIMITED).save(tmp_path / "run.npz")
        optimizer, rng = PCSPSAOptimizer.load(tmp_path / "run.npz"), np.random.default_rng(0)
        optimizer.tell([two_outputs(a, rng) for (a,) in optimizer.ask()])
        return optimizer.ask()

    assert_array_equal(next_points(["backlog", "cost"]), next_points(["cost", "backlog"]))


@pytest.mark.parametrize("has_order", [True, False], ids=["this version", "an earlier one"])
@pytest.mark.parametrize("face", ["minimum", "jacobian"])
def test_a_journal_with_sorted_keys_keeps_the_order_of_outputs(face, has_order, tmp_path):
    path, calls = tmp_path / "calls.jsonl", []

    def func(a, rng):
        calls.append(a)
        return two_outputs(a, rng)

    def solve():
        if face == "minimum":
            return PCSPSA(func, {"a": 0.0}, journal=path, **LIMITED).x
        model = PCGradientEstimator(func, budget=60, journal=path, random_state=0)
        return model.fit({"a": 0.0}).estimate().gradient

    first, paid = solve(), len(calls)
    resave(path, lambda line: {k: v for k, v in line.items() if has_order or k != "outputs"})
    for _ in range(2):
        assert_array_equal(solve(), first)
        assert len(calls) == paid + (not has_order)


DATA, SIGMA = np.array([1.0, 2.0, 3.0]), np.array([0.1, 0.2, 0.3])
DAYS = pd.date_range("2024-01-01", periods=3)


def matched(labels, observed, sigma):
    """Return the data and their errors as a fit lines them up with outputs of those `labels`."""
    optimizer = PCSPSAOptimizer([1.0], observed=observed, sigma=sigma, random_state=0)
    values = optimizer.ask() * [1, 2, 3]
    optimizer.tell(values if labels is None else pd.DataFrame(values, columns=labels))
    result = optimizer.result()
    return result.observed, result.observed_stderr


@pytest.mark.parametrize(
    ("labels", "observed", "sigma"),
    [
        ([2, 1, 0], pd.Series(DATA[::-1]), pd.Series(SIGMA[::-1])),
        ([2, 1, 0], pd.Series(DATA[::-1]), SIGMA[::-1]),
        ([2, 1, 0], DATA, pd.Series(SIGMA[::-1])),
        ([2, 1, 0], DATA, SIGMA),
        (
            [2.0, 1.0, 0.0],
            pd.Series(DATA[::-1], list("012")),
            pd.DataFrame(np.diag(SIGMA[::-1] ** 2)),
        ),
        ([3, 2, 1], pd.Series(DATA), pd.Series(SIGMA)),
        (list("abc"), pd.Series(DATA), SIGMA),
        (None, pd.Series(DATA), pd.Series(SIGMA)[::-1]),
        (None, pd.Series(DATA, [2, 1, 0]), pd.Series(SIGMA[::-1])),
        (None, DATA, pd.DataFrame(np.diag(SIGMA**2), columns=list("012")).iloc[:, ::-1]),
        (list("abc"), namedtuple("Data", "c b a")(*DATA[::-1]), SIGMA[::-1]),
        (list("abc"), DATA, pd.DataFrame(np.diag(SIGMA[::-1] ** 2), columns=list("cba"))),
        ([1, 2, 5], pd.Series(DATA, [1.0, 2.0, 5.0])[::-1], SIGMA[::-1]),
        (DAYS, pd.Series(DATA, DAYS.astype(str))[::-1], SIGMA[::-1]),
    ],
)
def test_data_and_their_errors_find_their_outputs(labels, observed, sigma):
    assert_allclose(matched(labels, observed, sigma), [DATA, SIGMA])


def test_one_sigma_stands_for_all_and_a_mislabelled_matrix_is_refused():
    assert_allclose(matched(None, DATA, [0.05])[1], [0.05] * 3)
    with pytest.raises(ValueError, match="Label both"):
        matched(None, DATA, pd.DataFrame(np.eye(3), list("abc"), list("abd")))
