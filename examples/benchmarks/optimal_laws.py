"""learn_controller with its defaults: closed-loop cost over the optimum, from 50 uniform starts."""

import numpy as np
from _cases import CASES
from _common import begin, c_bytes, header, loop_costs, median_and_worst, row, timed, uniform_states

from sdreml import evaluate, learn_controller, solve_optimal


def main():
    small = begin(__doc__)
    header("problem", "seconds", "bytes", "stabilised", "learned: median, worst", "LQR", "SDRE")
    for name, (make_problem, make_reference) in list(CASES.items())[: 1 if small else None]:
        problem, reference = make_problem(), make_reference()
        result, seconds = timed(
            learn_controller, problem, timeout=1 if small else None, random_state=0
        )
        starts = uniform_states(problem, 2 if small else 50)
        # Any optimum is a local one, so IPOPT also starts from the learned loop, and the
        # cheapest answer of either solver counts.
        best = np.fmin(
            [reference.solve(start, [result.controller]).cost for start in starts],
            solve_optimal(problem, starts, on_failure="nan", random_state=0).cost,
        )
        starts, best = starts[~np.isnan(best)], best[~np.isnan(best)]
        ratios = loop_costs(problem, result.controller, starts) / best
        baselines = evaluate(problem, None, starts=starts, n_samples=10, random_state=0).baselines
        row(
            name,
            f"{seconds:.0f}",
            f"{c_bytes(result.controller):,}",
            f"{np.isfinite(ratios).sum()}/{len(starts)}",
            median_and_worst(ratios),
            *(median_and_worst(baselines[law].optimal_cost_ratios, 3) for law in ("lqr", "sdre")),
        )
        if name == "allen_cahn":
            nodes = np.linspace(0, 1, 51)
            start = 1 + (1 - nodes) * nodes
            ratio = loop_costs(problem, result.controller, [start])[0] / reference.solve(start).cost
            row("from the paper's start", "", "", "", f"{ratio:.5f}", "", "")


if __name__ == "__main__":
    main()
