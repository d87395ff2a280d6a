"""Four problems with constraints. Each function takes NumPy or CasADi as `lib`."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from _ipopt import Reference

from sdreml import ControlProblem

INF = np.inf


def van_der_pol(x, u, lib=np):
    return [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]


def cart(x, u, lib=np):
    sin, cos = lib.sin(x[2]), lib.cos(x[2])
    acceleration = (u[0] + 0.05 * x[3] ** 2 * sin) / 1.1
    angular_acceleration = (9.8 * sin - acceleration * cos) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    return [
        x[1],
        acceleration - 0.05 * angular_acceleration * cos / 1.1,
        x[3],
        angular_acceleration,
    ]


def copter(x, u, lib=np):
    """The states are position, velocity, two tilt angles, and two inner attitude-loop states."""
    forces = [9.81 * lib.tan(x[6]), 9.81 * lib.tan(x[7]), 0.7 * u[2]]
    tilts = [x[8] - 8 * x[6], x[9] - 8 * x[7], 40 * u[0] - 80 * x[6], 40 * u[1] - 80 * x[7]]
    return [x[3], x[4], x[5], *forces, *tilts]


def puck(x, u, lib=np):
    return [x[2], x[3], u[0] - 0.2 * x[2], u[1] - 0.2 * x[3]]


def post_constraint(x, u):
    return 0.5**2 - (x[0] - 1) ** 2 - (x[1] - 0.2) ** 2


class Case(NamedTuple):
    rate: Callable
    Q: list
    R: list
    domain: tuple
    control_bounds: tuple
    state_bounds: tuple | None
    constraints: Callable | None
    #: The time horizon of the IPOPT reference.
    horizon: float

    def problem(self):
        options = self._asdict()
        del options["horizon"]
        return ControlProblem.from_ode(**options)

    def reference(self, intervals=60):
        return Reference(
            lambda x, u: ca.vertcat(*self.rate(x, u, ca)),
            np.diag(self.Q),
            np.diag(self.R),
            self.control_bounds,
            horizon=self.horizon,
            intervals=intervals,
            stretch=12,
            state_bounds=self.state_bounds,
            constraints=self.constraints,
        )


def around_zero(*half_widths):
    return -np.array(half_widths, float), np.array(half_widths, float)


CASES = {
    "Van der Pol": Case(
        van_der_pol,
        [1, 1],
        [1],
        ([-0.25, -1.2], [1, 1.2]),
        around_zero(1),
        ([-0.25, -INF], [INF, INF]),
        None,
        15,
    ),
    "cart on a track": Case(
        cart,
        [1] * 4,
        [0.1],
        around_zero(0.9, 1, 0.15, 0.5),
        around_zero(10),
        around_zero(1, 1.2, 0.18, INF),
        None,
        8,
    ),
    "copter at a wall": Case(
        copter,
        [20] * 3 + [1] * 3 + [0.01] * 4,
        [8, 8, 0.8],
        (
            -np.repeat([2.5, 2, 0.3, 2], [3, 3, 2, 2]),
            np.repeat([0.145, 2.5, 2, 0.3, 2], [1, 2, 3, 2, 2]),
        ),
        ([-0.785, -0.785, -10.78], [0.785, 0.785, 7.22]),
        (
            np.repeat([-INF, -0.436, -INF], [6, 2, 2]),
            np.repeat([0.145, INF, 0.436, INF], [1, 5, 2, 2]),
        ),
        None,
        5,
    ),
    "round a post": Case(
        puck,
        [1, 1, 0.1, 0.1],
        [0.3, 0.3],
        ([-1, -1.5, -0.5, -0.5], [3, 1.5, 0.5, 0.5]),
        around_zero(2, 2),
        None,
        post_constraint,
        8,
    ),
}
