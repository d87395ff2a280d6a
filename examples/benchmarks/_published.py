"""Five sampled problems of the kind that users of MPC pose. Their functions take CasADi too.

The ball on a plate and the motor have the parameters of GRAMPC's examples.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdreml import ControlProblem

INF = np.inf


def point_mass(x, u):
    return [x[2], x[3], u[0], u[1]]


def speed_and_thrust(x, u):
    return [x[2] ** 2 + x[3] ** 2 - 10**2, u[0] ** 2 + u[1] ** 2 - 3**2]


def ball_on_a_plate(x, u):
    return [x[1] - 0.04 * u[0], -7.01 * u[0]]


def triple_integrator(x, u):
    return [x[1], x[2], u[0]]


def motor(x, u, p):
    """The d and q currents of a synchronous motor, at the electrical speed p."""
    d, q = (u[0] - 3.5 * x[0]) / 0.0175, (u[1] - 3.5 * x[1] - 0.17 * p[0]) / 0.0175
    return [d + p[0] * x[1], q - p[0] * x[0]]


def current_and_voltage(x, u):
    return [x[0] ** 2 + x[1] ** 2 - 10**2, u[0] ** 2 + u[1] ** 2 - 323.3**2]


def battery(x, u):
    """The polarisation voltage, the state of charge, and the core and surface temperatures."""
    voltage, charge, core, surface = x[0], x[1], x[2], x[3]
    series, parallel = 0.004 - 4.2e-5 * core, 0.008 - 2.5e-5 * core - 0.0036 * charge
    conduction, heat = (surface - core) / 2, series * u[0] ** 2 + voltage**2 / parallel
    return [
        (u[0] - voltage / parallel) / 1500,
        u[0] / 15840,
        (conduction + heat) / 148,
        ((20 - surface) / 0.65 - conduction) / 18.8,
    ]


class Case(NamedTuple):
    rate: Callable
    Q: list
    R: list
    domain: tuple
    equilibrium: list
    sample_time: float
    #: The horizon of the reference in samples, and its integration steps in each.
    n_samples: int
    n_substeps: int
    control_bounds: tuple | None = None
    state_bounds: tuple | None = None
    constraints: Callable | None = None
    parameters: tuple | None = None
    move_weight: float | None = None

    def problem(self):
        options = self._asdict()
        sample_time, move_weight = options.pop("sample_time"), options.pop("move_weight")
        del options["n_samples"], options["n_substeps"]
        return ControlProblem.from_ode(**options).sampled(sample_time, move_weight=move_weight)


BALL_LIMITS = [-0.2, -0.1], [0.2, 0.1]
BALL = ball_on_a_plate, [50, 5], [90], BALL_LIMITS, [-0.2, 0]
BALL_BOUNDS = {"control_bounds": ([-0.0524], [0.0524]), "state_bounds": BALL_LIMITS}
CASES = {
    "point mass": Case(
        point_mass,
        [100, 100, 0, 0],
        [0.5, 0.5],
        ([-100, -60, -7, -7], [60, 60, 7, 7]),
        [0, 0, 0, 0],
        sample_time=0.2,
        n_samples=120,
        n_substeps=2,
        constraints=speed_and_thrust,
    ),
    "ball on a plate, 50 ms": Case(*BALL, 0.05, n_samples=150, n_substeps=2, **BALL_BOUNDS),
    "ball on a plate, 10 ms": Case(*BALL, 0.01, n_samples=750, n_substeps=1, **BALL_BOUNDS),
    "jerk": Case(
        triple_integrator,
        [1e4, 0, 0],
        [1e-6],
        ([-10, -1, -1], [10, 1, 1]),
        [0, 0, 0],
        sample_time=1.0,
        n_samples=30,
        n_substeps=16,
        control_bounds=([-1], [1]),
        state_bounds=([-INF, -1, -1], [INF, 1, 1]),
        move_weight=1e-4,
    ),
    "motor": Case(
        motor,
        [8, 200],
        [0.001, 0.001],
        ([-10, -10], [10, 10]),
        [0, 9.5],
        sample_time=125e-6,
        n_samples=40,
        n_substeps=2,
        constraints=current_and_voltage,
        parameters=([0], [1100]),
    ),
    "battery": Case(
        battery,
        [0, 1, 0, 0],
        [1e-6],
        ([-0.01, 0.1, 18, 18], [0.05, 0.95, 27, 23]),
        [0, 0.95, 20, 20],
        sample_time=10.0,
        n_samples=250,
        n_substeps=4,
        control_bounds=([-22], [22]),
        state_bounds=([-INF] * 4, [0.06, 0.95, 28, INF]),
    ),
}
