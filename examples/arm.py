"""
One controller for a family
===========================

An arm holds any set-point within ±1 rad of upright, with a payload that varies.
"""

import argparse
from pathlib import Path

import numpy as np

from sdreml import ControlProblem, learn_controller, lqr_controller, plotting, simulate

# Step changes of the parameters, by time: (angle set-point, payload relative to the nominal one).
STEPS = {0: (0.0, 1.0), 1: (0.8, 1.0), 4: (0.8, 1.5), 7: (-1.0, 1.5), 10: (0.3, 0.5)}


def arm(x, u, p):
    angle, speed = x
    return [speed, 9.81 * np.sin(angle) + (u[0] - 0.1 * speed) / p[1]]


def make_problem():
    return ControlProblem.from_ode(
        arm,
        Q=[10, 0.5],
        R=0.1,
        domain=([-1.3, -2.5], [1.3, 2.5]),
        parameters=([-1, 0.5], [1, 1.5]),
        equilibrium=lambda p: [p[0], 0],
        control_bounds=(-18, 18),
    )


def schedule(t):
    return STEPS[max(time for time in STEPS if time <= t)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="stop learning after one second")
    parser.add_argument("--output", type=Path, default=Path("figures"))
    arguments = parser.parse_args()

    problem = make_problem()
    result = learn_controller(problem, timeout=1 if arguments.small else None, random_state=0)
    print(result)

    nominal = lqr_controller(problem.at([0, 1]))

    def fixed_gain(x, p):
        """Apply the LQR gain of the upright arm with the nominal payload to the tracking error."""
        return nominal(x - [p[0], 0])

    laws = {"one fixed LQR gain": fixed_gain, "learned": result.controller}
    runs = {
        name: simulate(problem, law, [0, 0], 13, parameters=schedule) for name, law in laws.items()
    }
    for name, run in runs.items():
        print(f"{name}: ends {run.x[-1, 0] - run.set_point[-1, 0]:+.4f} rad from the set-point")
    arguments.output.mkdir(exist_ok=True)
    plotting.plot_trajectories(runs, states=[0]).figure_.savefig(arguments.output / "arm.png")


if __name__ == "__main__":
    main()
