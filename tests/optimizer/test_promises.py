"""Every run keeps its promises, under any combination of options and on awkward budgets.

A new option joins `draw`.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import huber, kl_div

from pcgrad import PCSPSA, PCGradientEstimator, Tuner, tune
from tests.support import Z
from tests.tuning.jobs import work

SEEDS = range(120)
# The limit on the second output, which is the first coordinate.
LIMIT = 0.5
# The squared radius of the nonlinear constraint.
BALL = 9.0
# The data of a fit to counts, whose deviance is then nearly the bowl.
COUNT = 1e4
NOT_TUNERS = ("batch_size", "checkpoint")


@dataclass
class Job:
    """A bowl, or a fit that has its misfit, with the options of one run and the calls so far."""

    x0: np.ndarray
    best: np.ndarray
    sd: float
    flaky: float
    options: dict
    by_name: bool = False
    # Whether x0 is a dict, or the space has a distribution and a nested choice.
    is_elaborate: bool = False
    sign: float = 1.0
    # The workers of a `Tuner`, or 0 for `tune`.
    workers: int = 0
    points: list = field(default_factory=list)
    values: list = field(default_factory=list)

    @property
    def unit(self):
        """The standard error of a datum."""
        return COUNT**0.5 if self.options.get("loss") == "poisson" else 1.0

    def mean(self, x):
        sizes, loss = np.abs(x - self.best), self.options.get("loss")
        if loss == "poisson":
            return 2 * float(np.sum(kl_div(COUNT, self.outputs(x))))
        return float(np.sum(2 * huber(2, sizes) if loss == "huber" else sizes**2))

    def outputs(self, x):
        if self.options.get("loss") == "poisson":
            return COUNT + self.unit * (x - self.best)
        if "observed" in self.options:
            return x - self.best
        return np.array([self.sign * self.mean(x), x[0]][: 1 + ("output_bounds" in self.options)])

    def __call__(self, x, rng):
        if x.ndim > 1:
            return np.array([self(row, rng) for row in x])
        value = self.outputs(x)
        if self.sd:
            value = value + self.unit * self.sd * rng.standard_normal(len(value))
            value = np.where(rng.random(len(value)) < self.flaky, np.nan, value)
        self.points.append(x.copy())
        self.values.append(value)
        if self.options.get("on_error") == "skip" and np.isnan(value).all():
            raise KeyError
        return value

    def is_feasible(self, x):
        inside = "output_bounds" not in self.options or x[0] <= LIMIT
        curved = isinstance(self.options.get("constraints"), NonlinearConstraint)
        return inside and not (curved and x @ x > BALL)

    def run(self, **more):
        names = [f"p{k}" for k in range(len(self.x0))]
        if not self.by_name and self.is_elaborate:
            return PCSPSA(
                lambda rng, **params: self(np.array([*params.values()], float).T, rng),
                dict(zip(names, self.x0, strict=True)),
                **self.options | more,
            )
        if not self.by_name:
            return PCSPSA(self, self.x0, **self.options | more)
        space = dict.fromkeys(names, (-4.0, 4.0)) | {"p0": range(-4, 5), "kind": ["a", "b"]}
        if self.is_elaborate:
            space |= dict.fromkeys(names[1:2], stats.triang(0.5, -5, 10))
            space["kind"] = {"a": {}, "b": {"idle": (4, 512, "log")}}
        options = self.options | more
        if "previous" in options:
            points, values = options["previous"]
            rows = [dict(zip(names, x, strict=True), kind="a") for x in points]
            options["previous"] = rows, values
        options |= {"start": dict(zip(names, self.x0, strict=True)), "maximize": self.sign < 0}

        def func(rng, kind, idle=0, **params):
            return self(np.array([*params.values()], float), rng)

        if self.workers:
            tuner = Tuner(space, **{k: v for k, v in options.items() if k not in NOT_TUNERS})
            work(
                tuner, self.workers, func=lambda t: func(np.random.default_rng(t.seed), **t.params)
            )
        result = tuner.result() if self.workers else tune(func, space, **options)
        result.x = np.array([result.params[name] for name in names], float)
        return result


def draw(seed):
    rng = np.random.default_rng(seed)

    def chance(share):
        return bool(rng.random() < share)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dim, sd, kind = (
        pick(1, 2, 2, 3, 5, 22),
        pick(0, 0.01, 0.3),
        pick("plain", "plain", "fit", "tune"),
    )
    options = {"maxfev": pick(20, 21, 23, 30, 47, 64, 101, 150), "random_state": seed}
    x0, best = rng.integers(-1, 2, dim).astype(float), rng.uniform(-2, 2, dim)
    job = Job(x0, best, sd, pick(0, 0, 0.05), options, by_name=kind == "tune")
    options |= {"batch_size": pick(None, None, 2, 3, 7, 8, 25, 64, 200), "crn": chance(0.3)}
    if kind == "fit":
        options |= {"observed": np.zeros(dim), "sigma": pick(None, 1.0, np.eye(dim))}
    elif dim < 20 and chance(0.3):
        options["output_bounds"] = [(None, LIMIT)]
    if kind == "tune":
        job.sign = pick(1.0, -1.0)
    else:
        options |= _vector_options(job, chance, pick)
    if kind == "fit" and seed % 2:
        counts = {"loss": "poisson", "observed": np.full(dim, COUNT)}
        options |= counts if options["sigma"] is None else {"loss": "huber"}
    if (kind == "tune" or options["explore"]) and chance(0.4):
        # Their values are too good, as after a change to the function.
        points = np.rint(rng.uniform(-4, 4, (12, dim)))
        stale = np.array([job.outputs(x) for x in points])
        stale[:, 0] -= job.sign
        options["previous"] = points, stale
    if not options.get("vectorized") and chance(0.3):
        options["on_error"] = "skip"
    job.is_elaborate = chance(0.4)
    if kind == "tune":
        job.workers = pick(1, 2, 3, 8) * ("on_error" not in options and chance(0.4))
        running = {"asynchronous": chance(0.4), "timeout": pick(None, None, 1e6)}
        options |= {} if job.workers else running | {"callback": pick(None, repr)}
    return job


def _vector_options(job, chance, pick):
    dim, explore = len(job.x0), chance(0.25)
    boxes = [(-4, 4), (-500, 500), [(-4, 4)] * (dim - 1) + [(-1e6, 1e6)]]
    options = {"explore": explore, "bounds": (-4, 4) if explore else pick(None, (-2, None), *boxes)}
    options |= {"tol": pick(None, None, 0.1), "maxiter": pick(None, None, None, 2)}
    options["vectorized"] = not job.options["crn"] and chance(0.2)
    options |= pick(
        *[{}] * 4,
        {"x_scale": 0.5},
        {"min_step": 0.01, "max_step": 1.0},
        {"estimator": PCGradientEstimator(None, delta1=0.5, pilot="regression")},
    )
    if 1 < dim < 20 and chance(0.3):
        options["constraints"] = pick(
            LinearConstraint(np.ones(dim), ub=job.x0.sum() + 1),
            LinearConstraint(np.ones(dim), job.x0.sum(), job.x0.sum()),
            NonlinearConstraint(lambda x: x @ x, 0, BALL, keep_feasible=chance(0.5)),
        )
    if dim < 20 and "observed" not in job.options and chance(0.2):
        options["integrality"] = np.arange(dim) < pick(1, dim)
    return options


def run_quietly(job, **more):
    """Run with every warning an error, but for those that pcgrad means to give."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "func (gave|raised)|The data cannot separate|The calls are too few"
        )
        warnings.filterwarnings("ignore", ".* rows of previous .* implied by an equality")
        return job.run(**more)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_keeps_its_promises(seed, tmp_path):
    job = draw(seed)
    files = {"checkpoint": tmp_path / "run.npz", "journal": tmp_path / "calls.jsonl"}
    files = files if seed % 5 == 0 else {}
    result, points, values = run_quietly(job, **files), np.array(job.points), np.array(job.values)
    assert result.nfev == len(points) <= job.options["maxfev"]
    assert result.n_failed == np.isnan(values).any(axis=1).sum()
    if job.by_name:
        np.testing.assert_equal(result.trials["value"], values[:, 0])
    assert len(np.unique(points, axis=0)) > 2 or result.status == 2
    if job.sd:
        _check_noisy(job, result, points, values)
    else:
        _check_exact(job, result, points)
    if files:
        np.testing.assert_equal(dict(run_quietly(job, **files)), dict(result))
        assert len(job.points) == len(points)


def _check_noisy(job, result, points, values):
    is_fit, loss = "observed" in job.options, job.mean(result.x) - job.mean(job.x0)
    # The noise of a misfit grows with its residuals.
    spread = 2 * np.sqrt(job.mean(job.x0) + len(job.x0) * job.sd**2) if is_fit else 1
    # A run that is stopped may have lost its only call at x0.
    if job.is_feasible(job.x0) and not (result.status == 2 and job.flaky):
        assert loss <= 2 * Z * job.sd * spread
    if result.status == 2 or "No fresh call" in result.message:
        return
    repeated = np.all(points == result.x, axis=1)
    for name in {"kind", "idle"} & set(result.get("params", ())):
        repeated &= np.equal(np.array(result.trials[f"param_{name}"], object), result.params[name])
    if not is_fit:
        # It is the mean of the latest calls there, of which under crn a pair counts once.
        fresh = values[repeated, 0][::-1]
        means = [own[~np.isnan(own)] for own in (fresh, fresh[::2])]
        means = np.concatenate([np.cumsum(own) / np.arange(1, len(own) + 1) for own in means])
        # With several workers, earlier calls there may have been told later.
        assert job.workers > 1 or np.isclose(means, result.fun, rtol=1e-9).any()
    # One call has at least the noise of the objective, however small its own estimate of that is.
    error = max(result.fun_stderr, job.sd * spread)
    assert abs(job.sign * result.fun - job.mean(result.x)) <= Z * error
    assert job.flaky or abs(result.improvement + loss) <= Z * max(result.improvement_stderr, error)


def _check_exact(job, result, points):
    feasible = [job.mean(x) for x in points if job.is_feasible(x)]
    # Such a run may be stopped before any independent repeats have shown it free of noise.
    if feasible and not (result.status == 2 and (job.options["explore"] or job.options["crn"])):
        assert job.mean(result.x) <= min(feasible) + 1e-8
    if result.status != 2:
        assert job.sign * result.fun == pytest.approx(job.mean(result.x), abs=1e-8)
    is_free = not {"constraints", "integrality", "output_bounds"} & job.options.keys()
    if is_free and not job.by_name and (result.status == 0 or "at a minimum" in result.message):
        assert job.mean(result.x) <= (job.options["tol"] or 0.01 * job.mean(job.x0))
