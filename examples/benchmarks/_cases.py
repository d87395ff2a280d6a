"""The ten test problems, each written again in CasADi for the IPOPT reference solver."""

from functools import partial

import casadi as ca
import numpy as np
from _ipopt import Reference

from sdreml import problems


def van_der_pol(x, u):
    return ca.vertcat(x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u)


def cubic_oscillator(x, u):
    return ca.vertcat(x[1], x[0] ** 3 + u)


def cart_pole(x, u):
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    acceleration = (u + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return ca.vertcat(x[2], x[3], acceleration, (9.81 * sin - acceleration * cos) / 0.5)


def rigid_body(x, u):
    sigma, omega, inertia = x[:3], x[3:], ca.DM([2, 3, 4])
    turning = (1 - ca.sumsqr(sigma)) * omega + 2 * ca.cross(sigma, omega)
    turning += 2 * sigma * ca.dot(sigma, omega)
    return ca.vertcat(turning / 4, (ca.cross(inertia * omega, omega) + u) / inertia)


def burgers(x, u):
    h, nodes = 1 / 33, np.arange(1, 33) / 33
    left, right = ca.vertcat(0, x[:-1]), ca.vertcat(x[1:], 0)
    convection = (left + x + right) * (right - left) / (6 * h)
    forcing = u[0] * ca.DM(1.0 * (abs(nodes - 0.2) <= 0.1))
    forcing += u[1] * ca.DM(1.0 * (abs(nodes - 0.7) <= 0.1))
    return 0.1 * (left - 2 * x + right) / h**2 - convection + 1.5 * x + forcing


def cucker_smale(x, u):
    y, v = x[:20], x[20:]
    pull = [ca.sum1((v - v[i]) / (1 + (y - y[i]) ** 2)) / 20 for i in range(20)]
    return ca.vertcat(v, ca.vertcat(*pull) + u)


def allen_cahn(x, u):
    left, right = ca.vertcat(x[1], x[:-1]), ca.vertcat(x[1:], x[-2])
    actuator = ca.DM([1.0 if 30 <= node <= 45 else 0.0 for node in range(51)])
    return 0.1 * (left - 2 * x + right) * 50**2 + x * (1 - x**2) + actuator * u


def case(rate, Q, R, limit=None, **grid):
    """Return functions that make the problem and its reference solver."""
    bounds = None if limit is None else (-limit, limit)
    problem = partial(getattr(problems, rate.__name__), control_bounds=bounds)
    return problem, partial(Reference, rate, Q, R, limit or np.inf, **grid)


VAN_DER_POL = van_der_pol, np.eye(2) / 2, 2
CART_POLE = cart_pole, np.eye(4), 0.1
RIGID_BODY = rigid_body, np.eye(6), np.eye(3)
CASES = {
    "van_der_pol": case(*VAN_DER_POL, horizon=25, intervals=80, stretch=10),
    "van_der_pol, ±1.5": case(*VAN_DER_POL, 1.5, horizon=30, intervals=100, stretch=10),
    "cubic_oscillator": case(
        cubic_oscillator, np.eye(2) / 2, 0.5, horizon=10, intervals=30, stretch=30
    ),
    "cart_pole": case(*CART_POLE, horizon=10, intervals=40, stretch=30),
    "cart_pole, ±12": case(*CART_POLE, 12, horizon=12, intervals=80, stretch=20),
    "rigid_body": case(*RIGID_BODY, horizon=30, intervals=25, stretch=10),
    "rigid_body, ±0.5": case(*RIGID_BODY, 0.5, horizon=40, intervals=50, stretch=5),
    "burgers": case(
        burgers, np.eye(32) / 33, np.eye(2) / 10, horizon=6, intervals=20, stretch=1000
    ),
    "cucker_smale": case(
        cucker_smale, np.eye(40) / 20, np.eye(20) / 20, horizon=8, intervals=10, stretch=8
    ),
    "allen_cahn": case(allen_cahn, np.eye(51) / 50, 0.1, horizon=20, intervals=32, stretch=5000),
}
