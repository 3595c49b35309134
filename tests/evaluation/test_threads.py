"""pcgrad works on one BLAS thread, and leaves the process's settings to the user."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from threadpoolctl import ThreadpoolController

from pcgrad import PCSPSA, PCSPSAOptimizer
from tests.support import estimate, q

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return {library.num_threads for library in BLAS.lib_controllers}


@pytest.fixture(autouse=True)
def two_threads():
    with BLAS.limit(limits=2):
        if threads() != {2}:
            pytest.skip("This BLAS has no threads to set.")
        yield
        assert threads() == {2}


def optimize(func):
    PCSPSA(
        func,
        [1.0, 1.0],
        maxfev=60,
        callback=lambda x: func(x, np.random.default_rng(0)),
        random_state=0,
    )


def ask_and_tell(func):
    optimizer, rng = (
        PCSPSAOptimizer([1.0, 1.0], maxfev=60, random_state=0),
        np.random.default_rng(0),
    )
    while not optimizer.done:
        optimizer.tell(func(optimizer.ask(), rng))


@pytest.mark.parametrize("job", [optimize, ask_and_tell, lambda f: estimate(f, [1.0], budget=60)])
def test_only_pcgrads_own_work_is_held_to_one_thread(job, monkeypatch):
    users, own, isnan = set(), set(), np.isnan
    monkeypatch.setattr(np, "isnan", lambda *a, **k: own.update(threads()) or isnan(*a, **k))
    job(lambda x, rng: users.update(threads()) or q(x, rng))
    assert users == {2}
    assert 1 in own


def test_an_exception_leaves_the_threads_as_they_were():
    with pytest.raises(ZeroDivisionError):
        PCSPSA(lambda x: 1 / 0, [1.0])
    assert threads() == {2}


def test_runs_in_threads_take_neither_funcs_threads_nor_the_warning_filters():
    seen, ball = set(), NonlinearConstraint(lambda x: x @ x, 0, 1)

    def run(seed):
        func = lambda x, rng: seen.update(threads()) or q(x - 1, rng)  # noqa: E731
        return PCSPSA(func, [0.0] * 3, constraints=ball, maxfev=60, random_state=seed)

    before = [*warnings.filters]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(8)))
    assert seen == {2}
    assert warnings.filters == before
