"""Compare solve_optimal with IPOPT and fatrop under constraints; 100 initial states, one thread.

IPOPT and fatrop get one guess each. All times are for the initial states that IPOPT solves.
"""

import _constrained
import _published
import casadi as ca
import numpy as np
from _common import allowed_rows, begin, header, row, timed
from _shooting import Shooting

from sdreml import ControlProblem, solve_optimal

OPTIONS = {"on_failure": "nan", "random_state": 0}


def sampled_references(case):
    steps = np.full(case.n_samples, case.sample_time)
    return [Shooting(case, steps, case.n_substeps, name).solve for name in ("ipopt", "fatrop")]


def continuous_references(case):
    """IPOPT has Radau collocation. fatrop needs stages, and so has shooting on the same grid."""
    steps = np.geomspace(1, 12, 60)
    in_casadi = case._replace(rate=lambda x, u: case.rate(x, u, ca))
    fatrop = Shooting(in_casadi, steps * case.horizon / steps.sum(), 3, "fatrop")
    ipopt = case.reference()
    return [lambda x0: ipopt.solve(x0, quick=True), fatrop.solve]


def compare(name, case, references, count):
    problem = case.problem()
    rows = allowed_rows(problem, count, getattr(case, "parameters", None))
    ours = solve_optimal(problem, rows, **OPTIONS)  # also builds the graphs, and loads the kernels
    (ipopt, ipopt_seconds), (fatrop, fatrop_seconds) = (
        np.array([solve(own) for own in rows]).T for solve in references(case)
    )
    is_solved, excess = np.isfinite(ipopt), ours.cost / ipopt - 1
    runs = [timed(solve_optimal, problem, rows[is_solved], **OPTIONS)[1] for _ in range(3)]
    totals = np.median(runs), ipopt_seconds[is_solved].sum(), fatrop_seconds[is_solved].sum()
    times = 1e3 * np.array(totals) / is_solved.sum()
    row(
        name,
        f"{(excess <= 1e-3).sum()}/{is_solved.sum()}",
        f"{np.nanmin(excess):+.3%}, {np.nanmax(excess):+.3%}",
        (ours.found & ~is_solved).sum(),
        f"{np.median(ours.n_iterations):.0f}",
        f"{times[0]:.1f}",
        f"{times[1]:.0f} ({times[1] / times[0]:.1f}×)",
        f"{times[2]:.0f}, solves {np.isfinite(fatrop[is_solved]).sum()}",
    )


def sample_times(count):
    """A double integrator with a speed limit. Its solution has a row for every sample."""
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], u[0]],
        [1, 0.1],
        0.04,
        ([-3, -1], [3, 1]),
        control_bounds=(-3.7, 3.7),
        state_bounds=[(None, None), (-1, 1)],
    )
    header("sample time", "ms for each initial state", "times in the solution")
    for sample_time in (None, 0.1, 0.01, 0.001):
        sampled = problem if sample_time is None else problem.sampled(sample_time)
        rows = allowed_rows(sampled, count)
        solve_optimal(sampled, rows[0], **OPTIONS)
        solution, seconds = timed(solve_optimal, sampled, rows, **OPTIONS)
        row(sample_time or "continuous", f"{1e3 * seconds / count:.1f}", solution.t.shape[1])


def main():
    small = begin(__doc__)
    count = 2 if small else 100
    header(
        "problem",
        "within 0.1 % of IPOPT, or below",
        "excess cost: least, greatest",
        "solved where IPOPT fails",
        "iterations",
        "sdreml, ms",
        "IPOPT, ms",
        "fatrop, ms",
    )
    cases = [(name, case, sampled_references) for name, case in _published.CASES.items()]
    cases += [(name, case, continuous_references) for name, case in _constrained.CASES.items()]
    for name, case, references in cases[4:5] if small else cases:
        compare(name, case, references, count)
    sample_times(count)


if __name__ == "__main__":
    main()
