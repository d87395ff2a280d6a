"""Models that are hard to solve: a lookup table, tyres, a weak input and a rotary pendulum."""

import warnings

import numpy as np

from sdreml import ControlProblem

KNOTS = np.linspace(-4, 4, 17)


def table(x, u, interp=np.interp):
    """A first-order lag, followed by a saturation that is given as a lookup table."""
    return [interp(x[1], KNOTS, np.tanh(KNOTS)), (u[0] - x[1]) / 0.3]


def car(x, u, lib=np):
    """Lane keeping at 20 m/s, on tyres whose force peaks at a slip of 0.077."""
    heading, v, w = x[1], x[2], x[3]

    def grip(slip):
        return 9260 * lib.sin(2 * lib.arctan(13 * slip))

    front = grip(u[0] - lib.arctan((v + 1.35 * w) / 20)) * lib.cos(u[0])
    rear = grip(lib.arctan((1.35 * w - v) / 20))
    sideways = 20 * lib.sin(heading) + v * lib.cos(heading)
    return [sideways, w, (front + rear) / 1573 - 20 * w, 1.35 * (front - rear) / 2873]


def weak(x, u):
    """A linear model whose input is so weak that the closed loop goes far outside the domain."""
    return [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]]


def rotary_pendulum(x, u):
    s, c, a, b = np.sin(x[1]), np.cos(x[1]), x[2], x[3]
    mass = [[2.67e-3 + 2.52e-3 * s * s, -1.9e-3 * c], [-1.9e-3 * c, 2.52e-3]]
    on_arm = u[0] - 4e-3 * a - 5.04e-3 * s * c * a * b - 1.9e-3 * s * b * b
    on_pole = 0.18 * s + 2.52e-3 * s * c * a * a - 4.9e-4 * b
    return [a, b, *np.linalg.solve(mass, [on_arm, on_pole])]


# The dynamics, Q's diagonal, R, the domain's half-widths, the input limit, and the periodic states.
MODELS = {
    "table": (table, [100, 0], 1, [2, 2], 3, None),
    "tyres": (car, [1, 1, 0.1, 0.1], 10, [2, 0.2, 1, 0.4], 0.35, None),
    "weak input": (weak, [1, 1], 1, [1, 1], np.inf, None),
    "rotary pendulum": (rotary_pendulum, [50, 500, 1, 1], 1e3, [1.5, np.pi, 10, 15], 0.45, [1]),
}


def problem(name, rate=None):
    with warnings.catch_warnings():
        # The weak-input model looks like a discrete-time model, but is an ODE.
        warnings.filterwarnings("ignore", ".*looks like a step")
        return _problem(name, rate)


def _problem(name, rate):
    default_rate, Q, R, half_widths, limit, periodic = MODELS[name]
    return ControlProblem.from_ode(
        rate or default_rate,
        Q,
        R,
        (np.negative(half_widths), half_widths),
        control_bounds=None if limit == np.inf else (-limit, limit),
        periodic=periodic,
    )
