"""Tune a program that runs in its own process. Stop it at any time, and run it again to resume."""

import subprocess
import sys
from pathlib import Path

from pcgrad import PCSPSA

# Any program will do that takes parameters and a seed, and prints a number. This one simulates a
# PI controller holding a leaky tank at its level against random inflows.
PROGRAM = """
import random, sys
proportional, integral, seed = map(float, sys.argv[1:])
random.seed(seed)
level = total = cost = 0.0
for _ in range(200):
    total += level
    valve = -proportional * level - integral * total
    level += valve - 0.05 * level + random.gauss(0.5, 1)
    cost += (level**2 + valve**2) / 200
print(cost)
"""
CHECKPOINT = Path("controller.npz")


def run_program(x, rng):
    arguments = [*map(str, x), str(rng.integers(2**32))]
    command = [sys.executable, "-S", "-c", PROGRAM, *arguments]
    return float(subprocess.run(command, capture_output=True, check=True, timeout=60).stdout)


print("Resuming from" if CHECKPOINT.exists() else "Saving to", CHECKPOINT)
result = PCSPSA(
    run_program,
    [0.1, 0.2],
    bounds=[(0.05, 1.2), (0, 0.5)],
    maxfev=100,
    crn=True,
    checkpoint=CHECKPOINT,
    random_state=0,
)
print(f"Gains {result.x.round(2)}: cost {result.fun:.2f} ± {result.fun_stderr:.2f}")
