"""learn_controller's defaults under constraints, from 1,000 feasible initial states.

The optimum is solve_optimal's, which constrained_solver.py compares with IPOPT's on the first 100.
"""

import shutil
import warnings

import numpy as np
from _common import begin, header, row, timed
from _trials import CASES, TITLES, Trials, cpu_timed

from sdreml import learn_controller, lqr_controller


def microseconds(controller, rows):
    """Return the mean time of a compiled call from Python, on one state."""
    if not shutil.which("cc"):
        return np.nan
    compiled, n = controller.compile(), controller.n_states
    previous = np.zeros(controller.n_controls) if "previous" in controller.inputs else None
    arguments = [(own[:n], own[n:] if controller.n_parameters else None, previous) for own in rows]
    runs = [timed(lambda: [compiled(*own) for own in arguments])[1] for _ in range(9)]
    return 1e6 * np.median(runs) / len(rows)


def main():
    small = begin(__doc__)
    header("problem", "CPU, s", "converged", *TITLES, "µs", "within 0.1 %: filtered LQR")
    for name in ["Van der Pol"] if small else CASES:
        problem = CASES[name].problem()
        result, seconds = cpu_timed(
            learn_controller, problem, timeout=0.1 if small else None, random_state=0
        )
        trials = Trials(problem, 4 if small else 1000, getattr(CASES[name], "parameters", None))
        row(
            name,
            f"{seconds:.0f}",
            "yes" if result.converged else "no",
            *trials.cells(result.controller),
            f"{microseconds(result.controller, trials.rows):.1f}",
            trials.cells(lqr_controller(problem, safety_filter=True))[0],
        )


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged|The result is only LQR")
        main()
