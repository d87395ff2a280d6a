"""learn_controller's defaults under economic costs and soft constraints, from 1,000 initial states.

The optimum is solve_optimal's, which is compared with IPOPT's on a long horizon from the first 20.
An excess is relative to the transient's cost: the absolute value of the optimal one.
"""

import warnings

import numpy as np
from _common import begin, header, row
from _economic import CASES
from _long_horizon import LongHorizon
from _trials import TITLES, Trials, cpu_timed, quantiles

from sdreml import learn_controller, simulate


def steady_excess(case, problem, controller, reference, rows):
    """Return the largest relative excess of ℓ, where the closed loop settles, over IPOPT's ℓₑ."""
    n, excesses = problem.n_states, []
    for x, p in zip(rows[:, :n], rows[:, n:]):
        options = {"parameters": p} if p.size else {}
        run = simulate(problem, controller, x, 2 * case.horizon, **options)
        cost = case.cost(*(run.x[-1], run.u[-1], p)[: case.cost.__code__.co_argcount])
        least = reference.steady_state(p)[2]
        excesses.append((cost - least) / least if least > 1e-6 else cost)
    return max(excesses, key=abs)


def main():
    small = begin(__doc__)
    titles = *TITLES[:2], "excess cost: median, 95 %, worst", "steady excess"
    header("problem", "CPU, s", "converged", *titles, "solver over IPOPT: least, greatest")
    for name, case in list(CASES.items())[: 1 if small else None]:
        problem, reference = case.problem(), LongHorizon(case)
        result, seconds = cpu_timed(
            learn_controller, problem, timeout=0.1 if small else None, random_state=0
        )
        trials = Trials(problem, 2 if small else 1000, case.parameters)
        checked = trials.rows[:20]
        of_ipopt = np.array([reference.cost(own) for own in checked])
        of_solver = (trials.optimum[:20] - of_ipopt) / np.abs(of_ipopt)
        *about_limits, excess = trials.run(result.controller)
        row(
            name,
            f"{seconds:.0f}",
            "yes" if result.converged else "no",
            *about_limits,
            quantiles(excess, ".2%"),
            f"{steady_excess(case, problem, result.controller, reference, checked):.3%}",
            f"{np.nanmin(of_solver):+.3%}, {np.nanmax(of_solver):+.3%}, "
            f"from {np.isfinite(of_solver).sum()}",
        )


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged|The result is only LQR")
        main()
