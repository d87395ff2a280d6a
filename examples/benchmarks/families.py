"""learn_controller on families, with its defaults, tested on 50 pairs of initial state and p."""

import runpy
from pathlib import Path

import numpy as np
from _common import begin, header, median_and_worst, row, timed

from sdreml import ControlProblem, evaluate, learn_controller


def crane(x, u, p):
    """A trolley that must stop at p[0], with a load on a rope of length p[1]."""
    _, angle, speed, swing = x
    return [speed, swing, u[0], -(9.81 * np.sin(angle) + u[0] * np.cos(angle)) / p[1]]


def tanks(x, u, p):
    """Three tanks in series. The last has the level set-point p[0], and an outlet of size p[1]."""
    flows = np.sqrt(x) * [1, 1, p[1]]
    return [u[0] - flows[0], flows[0] - flows[1], flows[1] - flows[2]]


def tank_levels(p):
    return [p[0] * p[1] ** 2, p[0] * p[1] ** 2, p[0]]


def families():
    yield "arm", runpy.run_path(Path(__file__).parents[1] / "arm.py")["make_problem"]()
    yield (
        "crane",
        ControlProblem.from_ode(
            crane,
            Q=[1, 10, 0.1, 0.1],
            R=0.5,
            domain=([-2, -0.6, -1, -1], [2, 0.6, 1, 1]),
            parameters=([-1.5, 0.5], [1.5, 2]),
            equilibrium=lambda p: [p[0], 0, 0, 0],
            control_bounds=(-3, 3),
        ),
    )
    yield (
        "three tanks",
        ControlProblem.from_ode(
            tanks,
            Q=[0.1, 0.1, 2],
            R=1,
            domain=([0.3] * 3, [3] * 3),
            parameters=([1, 0.8], [2, 1.1]),
            equilibrium=tank_levels,
            control_bounds=(0.2, 2.5),
        ),
    )


def main():
    small = begin(__doc__)
    header(
        "family",
        "seconds",
        "stabilised",
        "worst pole",
        "worst offset",
        "learned: median, worst",
        "LQR for each p",
    )
    for name, problem in list(families())[: 1 if small else None]:
        result, seconds = timed(
            learn_controller, problem, timeout=0.1 if small else None, random_state=0
        )
        report = result.evaluation
        if small:  # with a timeout, the report may have no optimal costs
            report = evaluate(problem, result.controller, n_trajectories=4, random_state=0)
        row(
            name,
            f"{seconds:.0f}",
            f"{np.isfinite(report.optimal_cost_ratios).sum()}/{report.feasible.sum()}",
            f"{report.spectral_abscissa:.3g}",
            f"{report.worst_offset:.0e}",
            median_and_worst(report.optimal_cost_ratios),
            median_and_worst(report.baselines["lqr"].optimal_cost_ratios, 3),
        )


if __name__ == "__main__":
    main()
