"""Every snippet and example runs, and the manual builds without warnings."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import sem

from benchmarks import queues
from tests.support import Z, assert_within_error

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def check_tuning(names):
    result, rng = names["result"], np.random.default_rng(1)
    fresh = [names["r2"](rng, **result.params) for _ in range(30)]
    assert abs(np.mean(fresh) - result.fun) < Z * np.hypot(result.fun_stderr, sem(fresh))
    assert result.improvement > Z * result.improvement_stderr


def check_fitting(names):
    fit = names["fit"]
    assert np.all(np.abs(fit.x - [0.35, 0.15, 0.4]) < Z * np.sqrt(np.diag(fit.x_covariance)))
    # Every output is proportional to the share of cases that are reported.
    reported = names["slopes"].to_frame(relative=True).query("input == 'reported'")
    assert np.all(np.abs(reported["estimate"] - 1) < reported["high"] - reported["low"])


GUIDES = {"tuning": check_tuning, "fitting": check_fitting}


@pytest.mark.parametrize(
    "page",
    # test_recipes.py runs the recipes.
    [page for page in PAGES if SNIPPET.search(page.read_text("utf-8")) and page.stem != "recipes"],
    ids=lambda p: p.name,
)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(SNIPPET.findall(page.read_text("utf-8"))), names := {"__name__": "__main__"})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()
    if page.stem in GUIDES:
        GUIDES[page.stem](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-b", "text", "docs", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert build.returncode == 0, build.stderr
    assert "confidence_interval(level" in (tmp_path / "api.txt").read_text("utf-8")


def check_queue(names):
    assert_within_error(names["result"], queues.mm1_slope(4.0))
    assert names["best"].fun < names["RATE_COST"] * 9 + 1.6 - Z * names["best"].fun_stderr


def check_clinic(names):
    # A visit is a wait and the services, so their slopes differ by 1 on average.
    visit, wait, _ = names["result"].gradient
    assert np.all(np.abs(visit - wait - 1) < Z * names["result"].stderr[:2].sum(axis=0))
    assert names["best"].success
    assert names["checked_wait"] < names["MOST_WAIT"] + Z * names["checked_error"]


def check_greeks(names):
    assert_within_error(names["result"], names["greeks"])
    assert_within_error(names["second"], names["gamma"])


def check_moments(names):
    np.testing.assert_allclose(names["stderr"], names["exact_stderr"], rtol=0.1)


def check_search(names):
    assert names["search"].best_params_["delta1"] == 0.3


def check_vqe(names):
    energy = names["state"].expectation_value(names["hamiltonian"]).real
    assert energy < np.linalg.eigvalsh(names["hamiltonian"].to_matrix())[0] + names["SHOTS"] ** -0.5


def check_program(names):
    assert names["CHECKPOINT"].exists()
    assert names["result"].success


CHECKS = {
    "queue_gradient_and_tuning": check_queue,
    "simpy_clinic": check_clinic,
    "simulated_moments": check_moments,
    "option_greeks": check_greeks,
    "search_pilot_design": check_search,
    "qiskit_vqe": check_vqe,
    "external_program": check_program,
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda s: s.stem)
def test_an_example_runs_and_gets_its_answer(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CHECKS[script.stem](runpy.run_path(str(script)))
