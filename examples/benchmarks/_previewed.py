"""Problems with preview. Each function takes its mathematics from `m`, which is NumPy or CasADi."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdreml import ControlProblem


class Previewed(NamedTuple):
    rate: Callable
    cost: Callable
    #: Returns the values g ≤ 0.
    limits: Callable
    sample_time: float
    preview: int
    #: The other arguments of `from_ode`.
    options: dict

    def family(self):
        return ControlProblem.from_ode(
            lambda x, u, p: self.rate(x, u, p, np),
            cost=lambda x, u, p: self.cost(x, u, p, np),
            constraints=lambda x, u, p: self.limits(x, u, p),
            **self.options,
        )

    def problem(self, **changes):
        return self.family().sampled(self.sample_time, **{"preview": self.preview, **changes})


ARM = Previewed(
    rate=lambda x, u, p, m: [x[1], 9.81 * m.sin(x[0]) + u[0] - 0.1 * x[1]],
    cost=lambda x, u, p, m: 100 * (x[0] - p[0]) ** 2 + 0.02 * (u[0] + 9.81 * m.sin(p[0])) ** 2,
    limits=lambda x, u, p: [x[1] - 2.5, -2.5 - x[1]],
    sample_time=0.05,
    preview=20,
    options=dict(
        domain=([-1.2, -2.5], [1.2, 2.5]),
        parameters=([-1], [1]),
        equilibrium=lambda p: [p[0], 0],
        control_bounds=([-18], [18]),
    ),
)

# A bicycle model at 20 m/s: mass, yaw inertia, distances to the axles and cornering stiffnesses.
SPEED, MASS, INERTIA, FRONT, REAR, C_FRONT, C_REAR = 20, 1500, 2500, 1.2, 1.5, 8e4, 9e4


def car(x, u, p, m):
    """The lane offset, heading error, side speed, yaw rate and steering angle. u is its rate."""
    _, heading, side_speed, yaw_rate, steering = (x[i] for i in range(5))
    front = C_FRONT * (steering - m.arctan((side_speed + FRONT * yaw_rate) / SPEED))
    rear = -C_REAR * m.arctan((side_speed - REAR * yaw_rate) / SPEED)
    return [
        SPEED * m.sin(heading) + side_speed * m.cos(heading),
        yaw_rate - SPEED * p[0],
        (front + rear) / MASS - SPEED * yaw_rate,
        (FRONT * front - REAR * rear) / INERTIA,
        u[0],
    ]


CAR = Previewed(
    rate=car,
    cost=lambda x, u, p, m: x[0] ** 2 + 5 * u[0] ** 2,
    limits=lambda x, u, p: [x[0] - 0.6, -0.6 - x[0]],
    sample_time=0.05,
    preview=40,
    options=dict(
        domain=([-0.4, -0.04, -0.6, -0.25, -0.06], [0.4, 0.04, 0.6, 0.25, 0.06]),
        parameters=([-0.01], [0.01]),
        equilibrium=[0, None, None, None, None],
        control_bounds=([-0.15], [0.15]),
    ),
)

# A tank of 2 m² should hold 2 m of water, unless its scheduled limit is lower. u is in m³/s.
TANK = Previewed(
    rate=lambda x, u, p, m: [(u[0] - 0.02 * m.sqrt(x[0])) / 2],
    cost=lambda x, u, p, m: (x[0] - 2) ** 2 + 50 * u[0] ** 2,
    limits=lambda x, u, p: [x[0] - p[0]],
    sample_time=5.0,
    preview=24,
    options=dict(
        domain=([0.8], [2.4]),
        parameters=([1.2], [2.4]),
        equilibrium="optimal",
        control_bounds=([0], [0.08]),
    ),
)

CASES = {"arm": ARM, "car": CAR, "tank": TANK}
