"""Keep each test process to one thread, since the tests themselves run in parallel."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
