"""The package has its public names, and a worker imports no more of it than it needs."""

import sys

from joblib.externals.loky import ProcessPoolExecutor

import pcgrad


def test_each_exported_name_is_there_and_no_other():
    for name in pcgrad.__all__:
        assert getattr(pcgrad, name).__name__.rpartition(".")[2] == name
    assert set(pcgrad.__all__) <= set(dir(pcgrad))
    assert not hasattr(pcgrad, "minimize")


def test_a_worker_imports_the_rest_only_at_the_first_public_name():
    def imported():
        import pcgrad._evaluation.workers

        before = "sklearn" in sys.modules
        return before, pcgrad.tune.__name__, pcgrad.theory.__name__, "sklearn" in sys.modules

    with ProcessPoolExecutor(1) as fresh:
        assert fresh.submit(imported).result() == (False, "tune", "pcgrad.theory", True)
