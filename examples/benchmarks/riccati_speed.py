"""Time of solve_care on a stack, checks included, compared with SciPy and Slycot; one thread."""

import numpy as np
from _common import begin, header, reference_solvers, row, solve_each, timed, uniform_states
from threadpoolctl import threadpool_limits

from sdreml import problems, solve_care


def stacks(small):
    for name, problem, count in (
        ("Cucker–Smale", problems.cucker_smale(), 1000),
        ("Allen–Cahn", problems.allen_cahn(), 1000),
        ("Van der Pol", problems.van_der_pol(), 5000),
    ):
        yield name, problem.coefficients(uniform_states(problem, 3 if small else count))
    rng = np.random.default_rng(0)
    for n in (3,) if small else (2, 4, 8, 16, 32, 64, 100, 200):
        count, m = 3 if small else int(np.clip(10**6 // n**2, 10, 2000)), max(1, n // 4)
        A, B = rng.normal(size=(count, n, n)) / np.sqrt(n), rng.normal(size=(count, n, m))
        yield "random", (A, B, *(np.tile(np.eye(k), (count, 1, 1)) for k in (n, m)))


def main():
    small, solvers = begin(__doc__), reference_solvers()
    columns = [title for name in solvers for title in (f"{name}, ms", f"× {name}")]
    header("stack", "n", "sdreml, ms", *columns, "largest relative difference from SciPy")
    for name, matrices in stacks(small):
        count, n, _ = matrices[0].shape
        subset = [M[: max(3, count // 20)] for M in matrices]
        # Take the median of interleaved rounds, so that load on the machine biases no solver.
        rounds = [
            [timed(solve_care, *matrices)[1] / count]
            + [timed(solve_each, solver, subset)[1] / len(subset[0]) for solver in solvers.values()]
            for _ in range(5)
        ]
        ours, *theirs = 1e3 * np.median(rounds, axis=0)
        P, reference = solve_care(*subset), solve_each(solvers["SciPy"], subset)
        gap = np.abs(P - reference).max(axis=(1, 2)) / np.abs(reference).max(axis=(1, 2))
        cells = [cell for time in theirs for cell in (f"{time:.3g}", f"{time / ours:.1f}")]
        row(name, n, f"{ours:.3g}", *cells, f"{gap.max():.0e}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
