"""Compare solve_optimal with IPOPT, from 50 uniformly distributed initial states; one thread."""

import numpy as np
from _cases import CASES
from _common import begin, header, row, timed, uniform_states

from sdreml import solve_optimal


def main():
    small = begin(__doc__)
    header(
        "problem",
        "at most 0.1 % above IPOPT",
        "largest excess cost",
        "over 0.1 % below IPOPT, or IPOPT fails",
        "sdreml, batch of 50, ms",
        "sdreml, batch of 500, ms",
        "IPOPT from one guess, ms",
    )
    for name, (make_problem, make_reference) in list(CASES.items())[: 1 if small else None]:
        problem, reference = make_problem(), make_reference()
        initial_states = uniform_states(problem, 2 if small else 50)
        many = uniform_states(problem, 2 if small else 500)
        options = {"on_failure": "nan", "random_state": 0}
        solve_optimal(problem, initial_states[0], **options)  # warm-up: imports and tracing
        ours, seconds = timed(solve_optimal, problem, initial_states, **options)
        theirs, their_seconds = np.array([reference.solve(x0) for x0 in initial_states]).T
        _, many_seconds = timed(solve_optimal, problem, many, **options)
        excess, known = ours.cost / theirs - 1, ~np.isnan(theirs)
        row(
            name,
            f"{(excess <= 1e-3).sum()}/{known.sum()}",
            f"{np.nanmax(excess):.0e}",
            (excess < -1e-3).sum() + (ours.converged & ~known).sum(),
            f"{1e3 * seconds / len(initial_states):.1f}",
            f"{1e3 * many_seconds / len(many):.1f}",
            f"{1e3 * their_seconds.mean():.1f}",
        )


if __name__ == "__main__":
    main()
