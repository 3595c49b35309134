"""A `Tuner` is `tune`, for trials that are told in any order, late, or never."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

from pcgrad import Tuner, tune
from tests.support import Z
from tests.tuning.jobs import BEST, SD, SPACE, mean, noisy, value_of, work


def assert_found(result, gap=SD):
    assert mean(**result.params) < gap
    assert abs(result.fun - mean(**result.params)) < Z * result.fun_stderr


def test_trials_told_in_turn_take_the_path_of_tune():
    ours, theirs = np.random.default_rng(0), np.random.default_rng(0)
    work(
        tuner := Tuner(SPACE, maxfev=150, random_state=1), 1, func=lambda t: noisy(ours, **t.params)
    )
    expected = tune(lambda **params: noisy(theirs, **params), SPACE, maxfev=150, random_state=1)
    result = tuner.result()
    assert result.trials["value"] == expected.trials["value"]
    assert (result.params, result.fun, result.message) == (
        expected.params,
        expected.fun,
        expected.message,
    )


@pytest.mark.parametrize("workers", [3, 8, 30])
def test_many_workers_spend_the_budget_and_measure_the_answer(workers):
    work(tuner := Tuner(SPACE, maxfev=160, random_state=0), workers)
    assert_found(result := tuner.result())
    assert (tuner.done, tuner.ask(), result.nfev, result.status) == (True, None, 160, 1)
    assert "No fresh call" not in result.message


def test_trials_that_are_slow_to_be_told_hold_up_no_others():
    tuner, held = Tuner(SPACE, maxfev=400, random_state=0), []
    for number, trial in enumerate(iter(tuner.ask, None)):
        held += [trial] * (number % 8 == 3)
        if trial not in held:
            tuner.tell(trial, value_of(trial))
    assert_found(early := tuner.result(), SD / 4)
    assert (tuner.done, early.status, early.nfev, len(held)) == (False, -1, 350, 50)
    # The descent has gone on, although each of its rounds has lacked some calls.
    assert np.sum(early.history["nfev"] > 240) >= 3
    for trial in held:
        tuner.tell(trial, value_of(trial))
    assert (tuner.done, tuner.result().nfev) == (True, 400)


def test_the_whole_budget_can_be_out_at_once():
    trials = [*iter((tuner := Tuner(SPACE, maxfev=100, random_state=0)).ask, None)]
    assert len({str(trial.params) for trial in trials}) == len({t.seed for t in trials}) == 100
    assert np.isnan(tuner.result().fun)
    for trial in reversed(trials):
        tuner.tell(pickle.loads(pickle.dumps(trial)), value_of(trial))
    assert_found(result := tuner.result(), 3 * SD)
    assert "No fresh call" in result.message


def test_under_crn_settings_that_are_compared_share_a_seed():
    trials = [*iter(Tuner(SPACE, maxfev=20, crn=True, random_state=0).ask, None)]
    assert [t.seed for t in trials[::2]] == [t.seed for t in trials[1::2]]
    assert len({trial.seed for trial in trials}) == 10
    assert all(type(trial.seed) is int and 0 <= trial.seed < 2**31 for trial in trials)


def test_looking_at_a_tuner_does_not_change_its_path():
    def looking(trial):
        assert not watched.done
        assert watched.result().status == -1
        return value_of(trial)

    watched, plain = (Tuner(SPACE, maxfev=24, random_state=0) for _ in range(2))
    work(watched, 3, func=looking), work(plain, 3)
    assert watched.result().trials["value"] == plain.result().trials["value"]


def test_settings_that_were_not_asked_for_inform_the_answer_and_count():
    tuner, rng = Tuner(SPACE, maxfev=20, random_state=0), np.random.default_rng(0)
    for _ in range(60):
        params = {
            "share": rng.random(),
            "rate": 10 ** rng.uniform(-3, 0),
            "kind": rng.choice(["a", "c"]),
        }
        tuner.tell(params, noisy(rng, **params))
    assert (tuner.ask(), tuner.done) == (None, True)
    with pytest.warns(RuntimeWarning, match="only 2 of the 3 choices"):
        assert_found(result := tuner.result(), 2 * SD)
    assert result.nfev == len(result.trials["value"]) == 60


@pytest.mark.parametrize(("sd", "after"), [(SD, 130), (0, 130), (0, np.inf)])
def test_a_far_better_setting_that_is_told_late_becomes_the_answer(sd, after):
    def with_a_dip(share, rate, kind):
        dip = 5 * np.exp(-((share - 0.9) ** 2 + np.log10(rate / 1e-4) ** 2) / 0.02**2)
        return mean(share, rate, kind) - dip + sd * rng.standard_normal()

    tuner, rng = Tuner(SPACE, maxfev=200, random_state=0), np.random.default_rng(0)
    work(tuner, 1, after, lambda trial: with_a_dip(**trial.params))
    assert tuner.result().fun > -1
    tuner.tell(hint := {"share": 0.9, "rate": 1e-4, "kind": "c"}, with_a_dip(**hint))
    work(tuner, 1, func=lambda trial: with_a_dip(**trial.params))
    assert tuner.result().fun < -3


def test_a_trial_can_be_told_by_its_settings_after_a_trip_through_json():
    space = {
        "size": (4, 512, "log"),
        "decay": stats.beta(2, 5),
        "net": {"a": {"w": [1, 2]}, "b": {}},
    }
    tuner = Tuner(space, maxfev=24, random_state=0)
    while trials := [*filter(None, (tuner.ask() for _ in range(3)))]:
        for trial in trials:
            tuner.tell(
                json.loads(json.dumps(trial.params)), trial.params["decay"] + trial.seed / 2**33
            )
    assert (tuner.done, tuner.result().nfev) == (True, 24)


@pytest.mark.parametrize(
    ("params", "value", "cause"),
    [
        (BEST | {"share": 1.5}, 0.0, r"params\['share'\] is 1.5, which is not in"),
        (BEST | {"kind": "d"}, 0.0, "none of its choices"),
        (BEST | {"depth": 3}, 0.0, "params has 'depth'"),
        ({"share": 0.5}, 0.0, "lack 'rate'"),
        ([0.5, 0.1, "a"], 0.0, "Tell a Trial, or a dict"),
        (None, "good", "value must be one number"),
        (None, None, "NaN for a call that failed"),
        (None, [1.0, 2.0], "value must be one number"),
    ],
)
def test_a_mistaken_tell_is_refused_and_changes_nothing(params, value, cause):
    trial = (tuner := Tuner(SPACE, random_state=0)).ask()
    with pytest.raises((TypeError, ValueError), match=cause):
        tuner.tell(trial if params is None else params, value)
    tuner.tell(trial, 1.0)
    with pytest.raises(ValueError, match="told already"):
        tuner.tell(trial, 2.0)
    assert tuner.result().trials["value"] == [1.0]


def test_a_small_space_without_noise_ends_early():
    tuner = Tuner({"k": range(5), "kind": ["a", "b"]}, random_state=0)
    work(
        tuner,
        4,
        func=lambda trial: (trial.params["k"] - 3) ** 2 + (trial.params["kind"] == "a") / 3,
    )
    result = tuner.result()
    assert (tuner.done, result.params, result.fun) == (True, {"k": 3, "kind": "b"}, 0)
    assert result.nfev < 40


def test_limited_outputs_go_by_name():
    tuner = Tuner(SPACE, output_bounds=[(0.5, None)], maxfev=60, random_state=0)
    work(tuner, 4, func=lambda trial: {"cost": value_of(trial), "size": trial.params["share"]})
    result = tuner.result()
    assert 0.5 <= result.params["share"] < 0.6
    assert result.trials["size"] == result.trials["param_share"]
    assert "outputs['size']" in repr(result)
    with pytest.raises(TypeError, match=r"objective first, and then \['size'\]"):
        Tuner(SPACE, output_bounds={"size": (0.5, None)})
    with pytest.raises(TypeError, match="the trials of a result"):
        Tuner(SPACE, previous=result)


def test_a_new_tuner_for_each_step_takes_the_path_of_one(tmp_path):
    def fresh():
        return Tuner(SPACE, maxfev=20, random_state=0, journal=tmp_path / "calls.jsonl")

    while trial := fresh().ask():
        fresh().tell(trial, value_of(trial))
    work(whole := Tuner(SPACE, maxfev=20, random_state=0), 1)
    assert fresh().result().trials["value"] == whole.result().trials["value"]
    assert fresh().result().fun == whole.result().fun


@pytest.mark.parametrize("calls", [10, 110])
def test_a_journal_keeps_what_was_told_and_takes_earlier_trials(calls, tmp_path):
    options = {"maxfev": 150, "journal": tmp_path / "calls.jsonl"}
    first, *late = work(killed := Tuner(SPACE, random_state=0, **options), 6, calls)
    tuner = Tuner(SPACE, **options)
    assert tuner.result().trials["value"] == killed.result().trials["value"]
    tuner.tell(first, value_of(first))
    work(tuner, 6)
    assert (tuner.done, tuner.result().nfev) == (True, 150)
    tuner.tell(late[0], value_of(late[0]))
    assert_found(result := tuner.result())
    with pytest.raises(ValueError, match="told already"):
        (again := Tuner(SPACE, **options)).tell(first, 0.0)
    assert (again.result().fun, again.result().nfev, again.done) == (result.fun, 151, True)


def test_a_journal_serves_a_larger_budget_and_narrower_ranges(tmp_path):
    options = {"journal": tmp_path / "calls.jsonl", "random_state": 0}
    work(Tuner(SPACE, maxfev=30, **options), 4)
    work(tuner := Tuner(SPACE | {"share": (0.3, 1.0)}, maxfev=70, **options), 4)
    result = tuner.result()
    assert result.nfev == len(options["journal"].read_text().splitlines()) == 70
    assert 0.3 <= result.params["share"] < 0.45
    with pytest.warns(RuntimeWarning, match="only calls of tune or of another space"):
        Tuner({"other": (0.0, 1.0)}, **options)


def test_a_journal_warns_of_the_other_sign_and_of_tune(tmp_path):
    options = {"maxfev": 20, "journal": tmp_path / "calls.jsonl", "random_state": 0}
    work(Tuner(SPACE, **options), 2)
    with pytest.warns(RuntimeWarning, match="other value of maximize"):
        Tuner(SPACE, maximize=True, **options)
    with pytest.warns(RuntimeWarning, match="calls of a Tuner"):
        tune(noisy, SPACE, **options)


def test_a_trial_that_a_stale_copy_has_told_again_counts_once(tmp_path):
    options = {"maxfev": 20, "journal": tmp_path / "calls.jsonl", "random_state": 0}
    trial = (tuner := Tuner(SPACE, **options)).ask()
    for copy in (pickle.loads(pickle.dumps(tuner)), tuner):
        copy.tell(trial, 1.0)
    assert Tuner(SPACE, **options).result().nfev == 1


@pytest.mark.filterwarnings("ignore:.*calls that have failed")
def test_giving_up_the_last_trials_does_not_fail_the_run():
    tuner, calls = Tuner(SPACE, maxfev=60, random_state=0), iter(range(60))
    work(tuner, 1, func=lambda trial: value_of(trial) if next(calls) < 50 else np.nan)
    assert (result := tuner.result()).success
    assert "No fresh call" in result.message
    assert mean(**result.params) < 3 * SD


def test_a_round_goes_on_if_only_one_call_of_each_pair_is_told():
    tuner, held = Tuner(SPACE, maxfev=200, random_state=0), []
    for number, trial in enumerate(iter(tuner.ask, None)):
        if number > 120 and number % 2:
            held.append(trial)
        else:
            tuner.tell(trial, value_of(trial))
    for trial in held:
        tuner.tell(trial, value_of(trial))
    assert_found(tuner.result())
