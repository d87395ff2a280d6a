"""Time a call from Python to a small compiled law, against one Riccati solve; one thread."""

import numpy as np
from _common import begin, c_bytes, header, median_and_worst, row, timed, uniform_states
from scipy.linalg import solve_continuous_are
from threadpoolctl import threadpool_limits

from sdreml import FeedbackRegressor, evaluate, make_dataset, problems


def microseconds(function, calls):
    return 1e6 * timed(lambda: [function(*call) for call in calls])[1] / len(calls)


def main():
    small = begin(__doc__)
    header(
        "problem",
        "cost ratio: median, worst",
        "bytes",
        "SciPy, µs",
        "NumPy, µs",
        "compiled, µs",
        "× SciPy",
    )
    for problem in (
        problems.allen_cahn(4 if small else 51),
        problems.cucker_smale(2 if small else 20),
    ):
        data = make_dataset(
            problem, 100 if small else 4000, labels="optimal", target="control", random_state=0
        )
        model = FeedbackRegressor(
            problem, width=24, epochs=2 if small else "auto", random_state=0
        ).fit(*data)
        controller = model.to_controller(self_contained=True)
        compiled = controller.compile()
        report = evaluate(
            problem, compiled, n_samples=10, n_trajectories=2 if small else 50, random_state=1
        )

        X = uniform_states(problem, 3 if small else 30)
        timed_calls = [
            (solve_continuous_are, list(zip(*problem.coefficients(X)))),
            (controller, list(zip(X)) * 50),
            (compiled, list(zip(X)) * 500),
        ]
        # The measurements are interleaved, since the machine's speed drifts.
        times = np.median([[microseconds(*pair) for pair in timed_calls] for _ in range(7)], axis=0)
        row(
            problem.name,
            median_and_worst(report.optimal_cost_ratios),
            f"{c_bytes(controller):,}",
            *(f"{time:,.1f}" for time in times),
            f"{times[0] / times[2]:,.0f}",
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
