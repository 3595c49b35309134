"""The package has its public names, and a worker imports no more of it than it needs."""

import subprocess
import sys

import pcgrad


def test_each_exported_name_is_there_and_no_other():
    for name in pcgrad.__all__:
        assert getattr(pcgrad, name).__name__.rpartition(".")[2] == name
    assert set(pcgrad.__all__) <= set(dir(pcgrad))
    assert not hasattr(pcgrad, "minimize")


def test_a_worker_imports_neither_scipy_nor_scikit_learn():
    code = "import sys, pcgrad._evaluation.workers; print({'scipy', 'sklearn'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
