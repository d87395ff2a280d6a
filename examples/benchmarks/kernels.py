"""Time the compiling of the kernels, and 1,000 closed loops of a learned law, on one thread."""

import os
import subprocess
import sys
import tempfile

import _constrained
from _common import allowed_rows, begin, header, row, timed

from sdreml import learn_controller, problems
from sdreml._loops.controllers import as_feedback
from sdreml._loops.ensemble import run_ensemble
from sdreml._system.rows import read_rows
from sdreml.problems._problem import system_of

FIRST_SOLVE = """
import time
from sdreml import problems, solve_optimal
problem, began = problems.van_der_pol(), time.perf_counter()
solve_optimal(problem, [1.0, 1.0])
print(time.perf_counter() - began)
"""
CASES = {
    "cart_pole": problems.cart_pole,
    "van_der_pol": problems.van_der_pol,
    "cart on a track": _constrained.CASES["cart on a track"].problem,
    "cart-pole, 50 ms, one-sample delay": lambda: problems.cart_pole().sampled(0.05, delay=0.05),
}


def first_solve(environment):
    """Return the seconds that the first solve of a new process takes."""
    command = [sys.executable, "-c", FIRST_SOLVE]
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def closed_loops(problem, count):
    """Time the simulation alone. `evaluate` would also simulate its baselines."""
    system, controller = system_of(problem), learn_controller(problem, random_state=0).controller
    starts, _ = read_rows(system, allowed_rows(problem, count), "starts")
    law = as_feedback(system, controller)
    run_ensemble(system, law, starts[:2])  # builds the graphs
    return timed(run_ensemble, system, law, starts)[1]


def main():
    small = begin(__doc__)
    header("problem", "1,000 closed loops, s")
    for name in list(CASES)[: 1 if small else None]:
        row(name, f"{closed_loops(CASES[name](), 10 if small else 1000):.2f}")
    if not small:
        header("cache", "first solve of a process, s")
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                row(state, f"{first_solve(os.environ | {'NUMBA_CACHE_DIR': cache}):.1f}")


if __name__ == "__main__":
    main()
