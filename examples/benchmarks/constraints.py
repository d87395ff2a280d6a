"""Compare learned laws and solve_optimal with IPOPT, on problems with constraints.

IPOPT has hard constraints. Each problem is tested from 200 feasible initial states.
"""

import warnings

import numpy as np
from _common import begin, header, row, timed, uniform_states
from _constrained import CASES

from sdreml import learn_controller, lqr_controller, simulate, solve_optimal

# The range that normalises each constraint: its span between the bounds, or else over the domain.
RANGES = {
    "Van der Pol": [1.25],
    "cart on a track": [2, 2, 2.4, 2.4, 0.36, 0.36],
    "copter at a wall": [2.645, *[0.872] * 4],
    "round a post": [4.0],
}


def feasible_initial_states(problem, reference, law, count):
    """Return up to `count` initial states that IPOPT solves, and its lowest cost from each.

    The law's closed-loop trajectory is one of IPOPT's initial guesses.
    """
    initial_states, costs = [], []
    for x0 in uniform_states(problem, 3 * count):
        if (
            len(initial_states) < count
            and problem.constraint_values(x0, problem.equilibrium[1]).max() < 0
        ):
            initial_states.append(x0)
            costs.append(reference.solve(x0, [law], quick=True).cost)
            if np.isnan(costs[-1]):
                del initial_states[-1], costs[-1]
    return np.array(initial_states), np.array(costs)


def main():
    small = begin(__doc__)
    header(
        "problem",
        "seconds",
        "constraints satisfied",
        "worst violation",
        "cost ratio: median, 95 %, worst",
        "solver: found",
        "solver's excess cost: median, worst",
        "solver's violation",
    )
    for name, case in list(CASES.items())[: 1 if small else None]:
        problem, law, seconds = case.problem(), None, 0
        if not small:
            result, seconds = timed(learn_controller, problem, random_state=0)
        law = lqr_controller(problem) if small else result.controller
        initial_states, best = feasible_initial_states(
            problem, case.reference(), law, 2 if small else 200
        )
        runs = [simulate(problem, law, x0, 2 * case.horizon, rtol=1e-6) for x0 in initial_states]
        violations = np.array([run.violations / RANGES[name] for run in runs]).max(axis=1)
        ratios = np.array([run.cost for run in runs]) / best

        solution = solve_optimal(problem, initial_states[:50], on_failure="nan", random_state=0)
        x, u = (np.vstack(part[solution.found]) for part in (solution.x, solution.u))
        excess_cost = solution.cost / best[:50] - 1
        row(
            name,
            f"{seconds:.0f}",
            f"{(violations == 0).sum()}/{len(initial_states)}",
            f"{violations.max():.2%}",
            ", ".join(f"{ratio:.4f}" for ratio in np.quantile(ratios, [0.5, 0.95, 1])),
            f"{solution.found.sum()}/{len(excess_cost)}",
            f"{np.nanmedian(excess_cost):+.3%}, {np.nanmax(excess_cost):+.3%}",
            f"{max(0, (problem.constraint_values(x, u) / RANGES[name]).max()):.3%}",
        )


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged")
        main()
