"""Models in ordinary NumPy: a quadrotor, inputs that are not affine, and a swing-up."""

import casadi as ca
import numpy as np
from _common import begin, closed_loop_costs, header, median_and_worst, row, timed, uniform_states
from _ipopt import Reference

from sdreml import (
    ControlProblem,
    evaluate,
    learn_controller,
    make_dataset,
    problems,
    simulate,
    solve_optimal,
)

MASS, GRAVITY, INERTIA = 1.0, 9.81, np.diag([0.01, 0.01, 0.02])


def rotation(roll, pitch, yaw):
    (sr, sp, sy), (cr, cp, cy) = np.sin([roll, pitch, yaw]), np.cos([roll, pitch, yaw])
    about_x = np.array([[1, 0, 0], [0, cr, -sr], [0, sr, cr]])
    about_y = np.array([[cp, 0, sp], [0, 1, 0], [-sp, 0, cp]])
    return np.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]]) @ about_y @ about_x


def quadrotor(x, u):
    """Position, Euler angles, velocity and body rates, under a thrust and three torques."""
    (roll, pitch, yaw), velocity, spin = x[3:6], x[6:9], x[9:]
    to_body = np.array(
        [
            [1, 0, -np.sin(pitch)],
            [0, np.cos(roll), np.sin(roll) * np.cos(pitch)],
            [0, -np.sin(roll), np.cos(roll) * np.cos(pitch)],
        ]
    )
    rate = np.zeros(12)
    rate[:3], rate[3:6] = velocity, np.linalg.solve(to_body, spin)
    rate[6:9] = rotation(roll, pitch, yaw)[:, 2] * u[0] / MASS - [0, 0, GRAVITY]
    rate[9:] = np.linalg.solve(INERTIA, u[1:] - np.cross(spin, INERTIA @ spin))
    return rate


def quadrotor_problem(rate):
    half_widths = np.repeat([1.0, 0.5, 1.0, 1.0], 3)
    return ControlProblem.from_ode(
        rate, 1, [0.1, 10, 10, 10], (-half_widths, half_widths), equilibrium=np.zeros(12)
    )


def car(x, u, lib=np):
    """The lateral and the heading error at 5 m/s, with a wheelbase of 2.5 m."""
    return [5 * lib.sin(x[1]), 2 * lib.tan(u[0])]


def actuator(x, u, lib=np):
    return [x[1], lib.sin(x[0]) - 0.5 * x[1] + u[0] + u[0] ** 3]


# The dynamics, R, the domain's half-widths and the input limit.
NOT_AFFINE = {"car": (car, 1.0, [3, 0.8], 0.6), "u + u³": (actuator, 1.0, [1.5, 1.5], 1.0)}


def main():
    small = begin(__doc__)
    options = {"timeout": 1 if small else None, "random_state": 0}
    header("quadrotor", "seconds for 1,000 SDRE labels", "speed-up")
    seconds = {}
    # A branch on the state prevents tracing of the second model.
    for name, rate in {
        "traced": quadrotor,
        "untraced": lambda x, u: quadrotor(x, u) if x[0] < 1e9 else None,
    }.items():
        problem = quadrotor_problem(rate)
        assert problem.is_traced == (name == "traced")
        make_dataset(problem, 2)
        seconds[name] = timed(make_dataset, problem, 2 if small else 1000, random_state=0)[1]
    for name, time in seconds.items():
        row(name, f"{time:.2f}", f"{seconds['untraced'] / time:.0f}")

    header("model", "learn_controller, s", "stabilised", "cost ratio: median, worst")
    for name, (rate, R, half_widths, limit) in list(NOT_AFFINE.items())[: 1 if small else None]:
        problem = ControlProblem.from_ode(
            rate, 1, R, (np.negative(half_widths), half_widths), control_bounds=(-limit, limit)
        )
        result, time = timed(learn_controller, problem, **options)
        reference = Reference(
            lambda x, u, rate=rate: ca.vertcat(*rate(x, u, ca)),
            np.eye(2),
            R,
            limit,
            horizon=12,
            intervals=60,
            stretch=10,
        )
        initial_states = uniform_states(problem, 2 if small else 50)
        best = [reference.solve(x0, [result.controller]).cost for x0 in initial_states]
        ratios = closed_loop_costs(problem, result.controller, initial_states, 30) / best
        row(
            f"{name}, against IPOPT",
            f"{time:.0f}",
            f"{np.isfinite(ratios).sum()}/{len(initial_states)}",
            median_and_worst(ratios),
        )
    if small:
        return

    for name, problem in {
        "quadrotor": quadrotor_problem(quadrotor),
        "pendulum": problems.pendulum(),
    }.items():
        result, time = timed(learn_controller, problem, **options)
        report = evaluate(problem, result.controller, n_trajectories=100, random_state=1)
        row(
            name,
            f"{time:.0f}",
            f"{100 * report.stabilized_fraction:.0f}/100",
            median_and_worst(report.optimal_cost_ratios),
        )
    run = simulate(problem, result.controller, [np.pi, 0], 20)
    best = solve_optimal(problem, [np.pi, 0], random_state=0).cost
    row(
        "pendulum from the downward equilibrium",
        "",
        f"{int(np.cos(run.x[-1, 0]) > 0.9999)}/1",
        f"{run.cost:.3f}, optimal cost {best:.3f}",
    )


if __name__ == "__main__":
    main()
