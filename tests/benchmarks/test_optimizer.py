"""The optimizer's benchmarks run, and their problems are what they claim to be."""

import numpy as np
import pytest

from benchmarks.optimizer import report
from benchmarks.optimizer.__main__ import main
from benchmarks.optimizer.problems import PROBLEMS


def test_quick_mode_reports_and_plots(tmp_path, capsys):
    plot, cache = tmp_path / "plot.png", tmp_path / "cache.jsonl"
    main(["--quick", "--plot", str(plot), "--cache", str(cache)])
    output = capsys.readouterr().out
    assert "| rosenbrock |" in output
    assert "| all | 3 |" in output
    assert "above twice the best peer: 0" in output
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "nelder_mead" in cache.read_text()
    assert "pcspsa" not in cache.read_text()


def test_the_bbob_report_counts_losses_as_well_as_wins():
    errors = {101: {"pcspsa": 1.0, "peer": 2.0}, 104: {"pcspsa": 8.0, "peer": 1.0}}
    assert "1 won, 1 lost, ratio 2 " in report.bbob_report(errors)


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_no_point_near_the_stated_minimum_is_lower(problem):
    assert problem.true(problem.x_min) == pytest.approx(problem.f_min)
    moves = np.random.default_rng(0).normal(size=(20, problem.dim))
    near = problem.x_min + 0.01 * moves * (problem.x0 - problem.x_min)
    near = near if problem.bounds is None else np.clip(near, *np.transpose(problem.bounds))
    assert min(map(problem.true, near)) >= problem.f_min
