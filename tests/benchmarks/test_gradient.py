"""The gradient benchmarks run, and their references are right."""

import numpy as np
import pytest

from benchmarks import clusters, queues, speed
from benchmarks.curves import PAPER_FUNCTIONS, Case
from benchmarks.gradient.__main__ import main as gradient_main
from benchmarks.paper import functions, network
from benchmarks.paper.__main__ import main as paper_main
from benchmarks.replicates import Mse, mse, replicate
from tests.support import Z


@pytest.mark.parametrize(
    ("part", "claim"),
    [
        ("functions", "CFD-1's MSE is over 10 times"),
        ("mm1", "the derivative is 0.946 | 0.9479, exactly | yes"),
        ("mmp", "-2.140, -1.954 | -2.131, -1.912"),
        ("network", "| CFD-1 | 12874 |"),
    ],
)
def test_the_paper_in_quick_mode(part, claim, tmp_path, capsys):
    paper_main([part, "--quick", "--plots", str(tmp_path)])
    assert claim in capsys.readouterr().out
    assert (tmp_path / f"paper-{part}.png").exists() == (part != "network")


def test_the_gradient_and_speed_benchmarks_in_quick_mode(capsys):
    gradient_main(["--quick"])
    speed.main(["--quick"])
    clusters.main(["--quick"])
    printed = capsys.readouterr().out
    for row in (
        "| 10000 | pcgrad |",
        "15 fresh cases",
        "| a report of three |",
        "| 10 sines |",
        "wrong",
        "bare loop",
        "journal",
    ):
        assert row in printed


def test_the_shortcut_for_the_papers_estimator_agrees_with_the_library():
    case = Case(PAPER_FUNCTIONS[2], 0.1)
    result = replicate(case.sample, [case.x], 500, 400, refine=False, delta1=functions.DELTA1)
    library = mse(result, case.slope)
    shortcut = Mse.of(functions.pc_cfd_squares(case, 500, 10_000, np.random.default_rng(0)))
    assert abs(library.value - shortcut.value) < Z * np.hypot(library.stderr, shortcut.stderr)


def test_curvatures_are_the_corrected_ones():
    x = 1.7
    third = np.cos(x**2) - 4 * x**2 * np.sin(x**2) - 4 * x**4 * np.cos(x**2) / 3
    assert Case(PAPER_FUNCTIONS[3], x).curvature == pytest.approx(third)
    assert Case(PAPER_FUNCTIONS[6], 0.3).curvature == pytest.approx(21.05, abs=0.005)


@pytest.mark.parametrize(
    ("simulate", "mean", "rates"),
    [
        (queues.mm1, lambda rates: queues.mm1_mean(rates[0]), [3.0]),
        (queues.mmp, queues.mmp_mean, [2.0, 5.0, 8.0]),
    ],
)
def test_the_exact_means_of_the_queues_match_their_simulations(simulate, mean, rates):
    totals = simulate(np.tile(rates, (20_000, 1)), np.random.default_rng(0))
    assert abs(totals.mean() - mean(rates)) < Z * totals.std() / np.sqrt(len(totals))


def test_the_networks_reference_is_the_gradient_of_its_loss():
    block, step = network.quick_block(), 1e-7
    quotients = [
        np.mean(block.losses(block.x + move) - block.losses(block.x - move)) / (2 * step)
        for move in step * np.eye(len(block.x))
    ]
    np.testing.assert_allclose(quotients, block.gradient, rtol=1e-4)
