"""A law's closed loop from many feasible initial states, against solve_optimal's optimum."""

import time

import _constrained
import _published
import numpy as np
from _common import allowed_rows

from sdreml import solve_optimal
from sdreml._loops.controllers import as_feedback
from sdreml._loops.driver import FINE
from sdreml._loops.ensemble import run_ensemble
from sdreml._loops.outcome import total_costs
from sdreml._system.rows import read_rows
from sdreml.problems._problem import system_of

CASES = _published.CASES | _constrained.CASES
TITLES = "within 0.1 %", "worst violation", "cost ratio: median, 95 %, worst"


class Trials:
    """Uniform initial states with a feasible trajectory, and their optimal costs."""

    def __init__(self, problem, count, parameters=None):
        candidates, self.system = allowed_rows(problem, 2 * count, parameters), system_of(problem)
        self.rows, self.optimum = candidates[:0], np.empty(0)
        for rows in np.array_split(candidates, min(10, count)):
            if len(self.rows) < count:
                solution = solve_optimal(problem, rows, on_failure="nan", random_state=0)
                self.rows = np.vstack([self.rows, rows[solution.found]])[:count]
                self.optimum = np.append(self.optimum, solution.cost[solution.found])[:count]

    def run(self, controller):
        """Return the two cells on violations, and each relative excess cost.

        `evaluate` would also solve, and run its baselines.
        """
        starts, _ = read_rows(self.system, self.rows, "starts")
        law = as_feedback(self.system, controller)
        outcome = run_ensemble(self.system, law, starts, tolerance=FINE)
        costs = total_costs(self.system, outcome) + self.system.storage(starts)
        excess = (costs - self.optimum) / np.abs(self.optimum)
        n_within = (outcome.peak <= 1e-3).sum()
        return f"{n_within}/{len(starts)}", f"{max(outcome.peak.max(), 0):.2%}", excess

    def cells(self, controller):
        """Return the cells under TITLES."""
        *about_limits, excess = self.run(controller)
        return *about_limits, quantiles(1 + excess, ".4f")


def quantiles(values, form):
    """Return the median, the 95th percentile and the maximum, as one cell."""
    found = np.quantile(values, [0.5, 0.95, 1], method="higher")
    return ", ".join(format(value, form) for value in found)


def cpu_timed(function, *args, **kwargs):
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began
