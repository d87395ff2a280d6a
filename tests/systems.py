"""Small problems that several test files use."""

import math

import numpy as np

from sdreml import ControlProblem, FeedbackRegressor, ValueFunctionRegressor, make_dataset

REGRESSORS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}
SET_POINT = np.array([0.3, -0.2, 0.1]), np.array([0.5, -0.25])


def varying(which="ABQR", **options):
    """Three states, two inputs and a non-zero set-point. The `which` matrices depend on x."""
    terms = {
        "A": lambda x: np.array([[0, 1, 0], [np.cos(x[0]), -0.3, x[2]], [x[1] / 2, 0, -1]]),
        "B": lambda x: np.array([[0, 0.2], [1 + x[0] ** 2 / 4, 0], [np.sin(x[1]) / 3, 1]]),
        "Q": lambda x: np.diag([1 + x[1] ** 2, 1, 2]) + 0.2 * np.outer(x, x),
        "R": lambda x: np.array([[1 + x[2] ** 2, x[0] / 4], [x[0] / 4, 0.5]]),
    }
    chosen = [term if name in which else term(np.zeros(3)) for name, term in terms.items()]
    return ControlProblem(*chosen, (-1, [1, 1.5, 1]), equilibrium=SET_POINT, **options)


def pendulum(**options):
    def f(x):
        return [x[1], -9.81 * math.sin(x[0]) - 0.2 * x[1]]

    domain = [1.5, -2], [3.5, 2]
    return ControlProblem.from_dynamics(f, [0, 1], 1, 0.1, domain, equilibrium=[2.5, 0], **options)


def linear(**options):
    return ControlProblem([[0, 1], [2, -1]], [0, 1], 1, 0.5, (-1, 1), **options)


def braking(Q=(100, 1), domain=([-3, -1], [0, 1]), control_bounds=(-2, 2), **options):
    """A double integrator whose LQR is far too fast for any speed limit."""
    return ControlProblem(
        [[0, 1], [0, 0]], [0, 1], list(Q), 0.01, domain, control_bounds=control_bounds, **options
    )


def states(problem, count=20, seed=1):
    return np.random.default_rng(seed).uniform(*problem.domain, (count, problem.n_states))


def fitted(problem, target, n_samples=100, **options):
    options = {"problem": problem, "epochs": 8, "width": 12, "random_state": 0, **options}
    data = make_dataset(problem, n_samples, target=target, random_state=0)
    return REGRESSORS[target](**options).fit(*data)


def differences(function, X, step=1e-5):
    """Return the Jacobian by central differences for each row, with ∂/∂x along the last axis."""
    steps = step * np.eye(X.shape[1])
    return np.stack([(function(X + h) - function(X - h)) / (2 * step) for h in steps], axis=-1)


def smooth_data(count=200, seed=0):
    """Return states with very different scales, a smooth value, and its exact gradient."""
    X = np.random.default_rng(seed).uniform([-1, 20], [1, 40], (count, 2))
    a, b = X[:, 0], (X[:, 1] - 30) / 10
    return X, np.sin(2 * a) + a * b + b**2, np.c_[2 * np.cos(2 * a) + b, (a + 2 * b) / 10]
