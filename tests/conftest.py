"""Keep each test process to one thread, and let no test depend on fresh entropy."""

import os

import pytest

# The tests themselves run in parallel. NumPy reads this as it is imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

from tests.entropy import fix_entropy


class FixedEntropy:
    """Restart the streams for each fixture and each test, so that their order does not matter."""

    @pytest.hookimpl(tryfirst=True)
    def pytest_fixture_setup(self, fixturedef):
        fix_entropy(fixturedef.argname)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_call(self):
        fix_entropy()


def pytest_configure(config):
    fix_entropy()
    # The hooks of this file reach only tests/. Those of a plugin reach the doctests too.
    config.pluginmanager.register(FixedEntropy())
