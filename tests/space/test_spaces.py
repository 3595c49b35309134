"""Each entry of a space is searched as it says, and a mistaken one is named before any call."""

import json
import math
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy import stats
from sklearn.gaussian_process.kernels import RBF
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from pcgrad import tune
from pcgrad._space.space import Space
from tests.support import Z

MODELS = {
    "model": {
        "svm": {"C": (0.01, 100.0), "kernel": {"rbf": {"gamma": (1e-3, 1.0)}, "linear": {}}},
        "forest": {"depth": range(1, 9), "share": (0.0, 1.0)},
        "boosting": {"depth": range(1, 4), "share": (0.0, 1.0)},
        "none": {},
    },
    "scale": (False, True),
}
# Written by version 0.3, which searched these entries on other scales and up to other ends.
RELEASED = Path(__file__).parents[1] / "optimizer" / "storage" / "format_3"
OTHER_SCALES = {"rate": (0.001, 0.3), "size": range(2, 4097), "slack": stats.uniform(1e-4, 4)}


def asked(space, maxfev=20, **options):
    """Return the calls of a search that learns nothing."""
    calls = []

    def noise(rng, **params):
        calls.append(params)
        return rng.normal()

    tune(noise, space, maxfev=maxfev, random_state=0, **options)
    return calls


@pytest.mark.parametrize(
    ("entry", "middle"),
    [
        ((0.001, 0.3), math.sqrt(0.0003)),
        ((0.01, 0.99), 0.5),
        ((0.1, 10.0, "log"), 1.0),
        ((4, 16.0, "log"), 8.0),
        ((0.001, 10.0, "linear"), 5.0005),
        ((4, 1024, "log"), 60),
        (range(4, 1025), 60),
        (range(1, 9), 4),
        (range(1, 1000, 300), 301),
        ((range(1, 201), "linear"), 100),
        (stats.randint(1, 201), 100),
        (stats.uniform(1e-4, 1), 0.5001),
        (stats.loguniform(1, 100, loc=-1), 9.0),
        (stats.expon(), math.log(2)),
        (stats.poisson(4), 4),
        (("sqrt", 0.5, None), "sqrt"),
        ([1, 0.5, 1.0], 1),
    ],
    ids=lambda own: type(own).__name__,
)
def test_an_entry_has_its_scale_and_its_type(entry, middle):
    space = Space({"a": entry})
    (start,) = space.params(space.x0).values()
    assert (start, type(start)) == (pytest.approx(middle), type(middle))


@pytest.mark.parametrize(
    "law",
    [stats.uniform(1e-4, 1), stats.loguniform(1, 100, loc=-1), stats.norm(5, 2), stats.cauchy()],
    ids=lambda law: law.dist.name,
)
def test_a_distribution_is_searched_by_its_quantiles(law):
    # The first calls are the start and a design.
    shares = law.cdf([call["a"] for call in asked({"a": law}, maxfev=64)[1:14]])
    assert np.histogram(shares, 4, (0, 1))[0].min() >= 2


@pytest.mark.parametrize("law", [stats.uniform(0, 4), stats.expon()], ids=["uniform", "expon"])
def test_a_distribution_is_not_called_at_an_end(law):
    def func(C, rng):
        return math.log(C) + 0.01 * rng.normal()

    result = tune(func, {"C": law}, maxfev=30, random_state=0)
    assert result.params["C"] == pytest.approx(law.ppf(0.001), rel=0.5)


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        (stats.uniform(0, 4), 0.0),
        (stats.norm(), 4.5),
        (stats.gamma(2.0), 0.3),
        (stats.geom(0.2), 7),
        (range(1, 10**6), 777),
        ((1e150, 1e200), 3e170),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_start_is_called_as_it_is(entry, value):
    first = asked({"a": entry}, start={"a": value})[0]["a"]
    assert (first, type(first)) == (value, type(value))


def test_whole_numbers_in_logarithms_reach_both_ends_and_no_further():
    sizes = [call["size"] for call in asked({"size": (1, 4, "log")}, maxfev=40)]
    assert {(size, type(size)) for size in sizes} == {(size, int) for size in range(1, 5)}


@pytest.mark.parametrize(("entry", "best"), [(range(2, 4097), 24), (range(1, 10**9), 1000)])
def test_a_whole_number_is_found_among_decades(entry, best):
    def loss(n, rng):
        return math.log10(n / best) ** 2 + 0.01 * rng.normal()

    result = tune(loss, {"n": entry}, maxfev=120, random_state=0)
    assert abs(result.params["n"] - best) <= min(Z * result.params_stderr["n"] + 1, best / 4)


@pytest.mark.parametrize(
    ("entry", "size"),
    [
        (range(2**63), 2**63),
        ((1e150, 1e200), 1e200),
        ((-1e308, 1e308), 1e308),
        ((0.0, 1e-200), 1e-200),
    ],
    ids=str,
)
def test_a_range_of_extreme_size_works(entry, size):
    result = tune(lambda a: -a / size, {"a": entry}, maxfev=40, random_state=0)
    assert result.params["a"] / size == pytest.approx(1, rel=0.01)


def test_a_call_has_the_parameters_of_its_choices_and_no_others():
    names = {"svm": {"C", "kernel"}, "none": set()}

    def loss(rng, model, scale, **own):
        wanted = names.get(model, {"depth", "share"})
        assert set(own) == wanted | ({"gamma"} if own.get("kernel") == "rbf" else set())
        assert model != "boosting" or own["depth"] < 4
        return (model != "forest") + (own.get("depth", 6) - 6) ** 2 / 20 + 0.01 * rng.normal()

    start = {"model": "svm", "kernel": "linear", "C": 2.0}
    result = tune(loss, MODELS, start=start, maxfev=60, random_state=0)
    assert (
        result.params.keys() == result.params_stderr.keys() == {"model", "depth", "share", "scale"}
    )
    assert (result.params["model"], result.params["depth"]) == ("forest", 6)
    first = {name[6:]: own[0] for name, own in result.trials.items() if name.startswith("param_")}
    assert first == start | {"scale": False} | dict.fromkeys(["gamma", "depth", "share"])


def test_a_name_is_one_parameter_if_its_ranges_agree():
    assert Space(MODELS).names == [
        "model",
        "C",
        "kernel",
        "gamma",
        "depth",
        "share",
        "depth",
        "scale",
    ]


@pytest.mark.parametrize(
    "choices",
    [
        [dict(zip(np.unique([0, 1]), weights, strict=True)) for weights in ([1, 1], [1, 9])],
        [np.linalg.norm, scipy.linalg.norm],
        [RBF(1.001), RBF(1.002)],
        [1, 1.0, 0.5],
        [1, True],
        [np.inf, np.nan, None],
    ],
    ids=["numpy keys", "one name", "one repr", "one and one", "one and true", "no JSON"],
)
def test_choices_are_told_apart_in_a_start_and_in_a_journal(choices, tmp_path):
    path, space = tmp_path / "calls.jsonl", {"k": choices}
    assert asked(space, start={"k": choices[1]})[0]["k"] is choices[1]

    def loss(k, rng):
        return (k is not choices[1]) + 0.01 * rng.normal()

    tune(loss, space, maxfev=20, journal=path, random_state=0)
    for line in path.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    later = asked({"k": choices[::-1]}, previous=path)
    same = asked({"k": choices[::-1]}, previous=tune(loss, space, maxfev=20, random_state=0).trials)
    assert [id(call["k"]) for call in later] == [id(call["k"]) for call in same]


class Shifter:
    """A model that follows no convention."""

    def __init__(self, share):
        self.share = share

    def fit(self, data):
        self.mean = data.mean()

    def fit_transform(self, data):
        self.fit(data)
        return data - self.share * self.mean


@pytest.mark.parametrize("option", ["journal", "checkpoint"])
def test_a_run_resumes_after_func_has_fitted_its_choices(option, tmp_path):
    data, calls = np.random.default_rng(0).normal(size=(20, 2)), []

    def func(step, unused, rng):
        calls.append(step)
        return step.fit_transform(data).mean() + 0.01 * rng.normal()

    steps = [StandardScaler(), make_pipeline(MinMaxScaler()), Shifter(1), Shifter(2)]
    space = {"step": steps, "unused": stats.norm}
    for _ in range(2):
        tune(func, space, maxfev=20, random_state=0, **{option: tmp_path / "file"})
    assert len(calls) == 20


@pytest.mark.parametrize("option", ["checkpoint", "journal"])
def test_a_released_run_goes_on_with_its_own_start_and_scales(option, tmp_path):
    name = "other_scales" + (".npz" if option == "checkpoint" else ".jsonl")
    path, calls = shutil.copy(RELEASED / name, tmp_path), []

    def loss(rate, size, slack, rng):
        calls.append(rate)
        return rate + size / 4096 + slack + 0.01 * rng.normal()

    for _ in range(2):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The journal")
            result = tune(loss, OTHER_SCALES, maxfev=30, random_state=0, **{option: path})
        assert len(calls) < result.nfev == len(result.trials["value"]) == 30
        assert (result.trials["param_rate"][0], result.trials["param_size"][0]) == (0.1505, 2049)


def test_a_checkpoint_refuses_another_scale(tmp_path):
    asked({"a": (0.001, 0.3, "linear")}, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="another problem"):
        asked({"a": (0.001, 0.3)}, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("entry", "cure"),
    [
        ((0, 1, "linear"), r"\(range\(0, 2\), 'linear'\) or \(0.0, 1.0, 'linear'\)"),
        ((0.0, 1.0, "log"), "positive ends"),
        ((range(9), "log"), "positive ends"),
        ((0.1, 1.0, "logarithmic"), "A range is"),
        ((1, 2, 3), "give a list"),
        ((0.0, None), "finite ends"),
        (((0.1, 1.0), "log"), "A range is"),
        ((stats.norm(), "linear"), "A range is"),
        ([0.1, 1.0, "log"], "A list holds choices"),
        (range(5, 1), "lower end first"),
        ([1, 2, 2], "each once"),
        (5, "list of one choice"),
        ({"x", "y"}, "list of choices"),
        ({}, "some choices"),
        ({"x": (0.0, 1.0)}, "a dict of its own parameters"),
        ({"x": {"c": (1, 8)}}, r"\['x'\]\['c'\].*range\(1, 9\)"),
        ({"x": {"a": [1]}}, "both exist at once"),
        ({"x": {"b": [1]}}, "both exist at once"),
        ({"x": {"rng": [1]}}, "generator"),
        (stats.gamma, "one valid number"),
        (stats.norm([0, 1]), "one valid number"),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_mistaken_entry_is_named_with_its_cure(entry, cure):
    with pytest.raises((TypeError, ValueError), match=rf"space\['a'\].*{cure}"):
        tune(lambda **params: pytest.fail("It was called."), {"a": entry, "b": [1, 2]})


def test_start_and_func_must_fit_the_choices():
    with pytest.raises(ValueError, match=r"'gamma'.*only under {'model': 'svm', 'kernel': 'rbf'}"):
        asked(MODELS, start={"model": "none", "gamma": 0.1})
    with pytest.raises(ValueError, match=r"start\['depth'\] is 6"):
        asked(MODELS, start={"model": "boosting", "depth": 6})
    with pytest.raises(TypeError, match=r"'C'.*give it a default"):
        tune(lambda C, **others: 0.0, MODELS)
