"""Ratio of closed-loop to optimal cost for learn_controller's defaults, from 50 initial states."""

import numpy as np
from _cases import CASES
from _common import (
    begin,
    c_bytes,
    closed_loop_costs,
    header,
    median_and_worst,
    row,
    timed,
    uniform_states,
)

from sdreml import evaluate, learn_controller, solve_optimal


def main():
    small = begin(__doc__)
    header("problem", "seconds", "bytes", "stabilised", "learned: median, worst", "LQR", "SDRE")
    for name, (make_problem, make_reference) in list(CASES.items())[: 1 if small else None]:
        problem, reference = make_problem(), make_reference()
        result, seconds = timed(
            learn_controller, problem, timeout=1 if small else None, random_state=0
        )
        initial_states = uniform_states(problem, 2 if small else 50)
        # Both solvers find local optima. So IPOPT also gets the learned law's trajectory as an
        # initial guess, and the reference is the lowest cost that either solver finds.
        best = np.fmin(
            [reference.solve(x0, [result.controller]).cost for x0 in initial_states],
            solve_optimal(problem, initial_states, on_failure="nan", random_state=0).cost,
        )
        initial_states, best = initial_states[~np.isnan(best)], best[~np.isnan(best)]
        ratios = closed_loop_costs(problem, result.controller, initial_states) / best
        baselines = evaluate(
            problem, None, starts=initial_states, n_samples=10, random_state=0
        ).baselines
        row(
            name,
            f"{seconds:.0f}",
            f"{c_bytes(result.controller):,}",
            f"{np.isfinite(ratios).sum()}/{len(initial_states)}",
            median_and_worst(ratios),
            *(median_and_worst(baselines[law].optimal_cost_ratios, 3) for law in ("lqr", "sdre")),
        )
        if name == "allen_cahn":
            nodes = np.linspace(0, 1, 51)
            x0 = 1 + (1 - nodes) * nodes
            ratio = (
                closed_loop_costs(problem, result.controller, [x0])[0] / reference.solve(x0).cost
            )
            row("from the paper's initial state", "", "", "", f"{ratio:.5f}", "", "")


if __name__ == "__main__":
    main()
