"""Cost of laws for sampled problems, relative to IPOPT's optimum, from 50 initial states."""

import warnings

import numpy as np
from _common import begin, header, row, timed, uniform_states
from _sampled import CASES, SampledReference

from sdreml import learn_controller, lqr_controller, problems, solve_optimal


def main():
    small = begin(__doc__)
    header(
        "problem",
        "seconds: sampled, continuous",
        "stabilised",
        "learned: median, 95 %, worst",
        "discrete-time LQR: median, number not stabilised",
        "solver: median, worst",
    )
    if not small:
        # The first call loads torch, which must not be included in the times.
        learn_controller(problems.cubic_oscillator(), timeout=1)
    for name, case in list(CASES.items())[-1 if small else 0 :]:
        problem, reference = case.problem(), SampledReference(case)
        controller, seconds, continuous = lqr_controller(problem), 0, 0
        if not small:
            result, seconds = timed(learn_controller, problem, random_state=0)
            controller = result.controller
            _, continuous = timed(learn_controller, case.continuous(), random_state=0)

        def law(z, controller=controller):
            return controller(z[:-1], previous=z[-1:])

        initial_states = uniform_states(problem, 2 if small else 50)
        best = np.array([reference.solve(x0, [law]) for x0 in initial_states])
        initial_states, best = initial_states[~np.isnan(best)], best[~np.isnan(best)]
        length = 2 * case.n_samples
        learned, linear = (
            np.array([reference.simulate(x0, feedback, length)[2] for x0 in initial_states]) / best
            for feedback in (law, lambda z, gain=reference.gain: -gain @ z)
        )
        solved = (
            solve_optimal(problem, initial_states, on_failure="nan", random_state=0).cost / best
        )
        row(
            name,
            f"{seconds:.0f}, {continuous:.0f}",
            f"{np.isfinite(learned).sum()}/{len(initial_states)}",
            ", ".join(f"{q:.4f}" for q in np.quantile(learned, [0.5, 0.95, 1], method="nearest")),
            f"{np.median(linear):.3f}, {np.isinf(linear).sum()}",
            f"{np.nanmedian(solved):.5f}, {solved.max():.4f}",
        )


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged")
        main()
