"""The arguments that a user's function is passed, and what it may do with them."""

from functools import partial

import control
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are
from scipy.optimize import NonlinearConstraint

from sdreml import ControlProblem, lqr_controller, simulate

BOX = ([-1, -1], [1, 1])


def damped(x, u):
    x[..., 1] *= 0.9
    x[..., 0] += 0.1 * x[..., 1]
    u *= 0.1
    x[..., 1] += u[..., 0]
    return x


def damped_untraced(x, u):
    return damped(x, u) if x[0] < 1e9 else x


def damped_update(t, x, u, params):
    return damped(x, params.pop("gain") * u)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ControlProblem.from_map(damped, 1, 1, BOX, sample_time=0.1),
        lambda: ControlProblem.from_map(damped_untraced, 1, 1, BOX, sample_time=0.1),
        lambda: ControlProblem.from_map(damped, 1, 1, BOX, sample_time=0.1, vectorized=True),
        lambda: ControlProblem.from_control(
            control.nlsys(damped_update, states=2, inputs=1, dt=0.1, params={"gain": 1}), 1, 1, BOX
        ),
    ],
)
def test_a_discrete_time_model_may_modify_its_arguments(make):
    problem = make()
    assert_allclose(problem.dynamics([0, 1], [2]), [0.09, 1.1])
    assert_allclose(simulate(problem, None, [0, 1], 0.2, plant=damped).x[-1], [0.171, 0.81])


def test_a_vectorized_function_may_reuse_its_output_buffer():
    buffer = np.empty((10**5, 2))

    def rate(X, U):
        out = buffer[: len(X)]
        out[:, 0], out[:, 1] = X[:, 1], 2 * np.sin(X[:, 0]) + U[:, 0]
        return out

    problem = ControlProblem.from_ode(rate, 1, 1, BOX, vectorized=True)
    P = solve_continuous_are([[0, 1], [2, 0]], [[0], [1]], np.eye(2), 1)
    assert_allclose(lqr_controller(problem)(np.eye(2))[:, 0], -P[1], rtol=1e-6)


def test_the_sample_time_of_a_plant_may_differ_by_rounding():
    problem, plant, other = (
        ControlProblem.from_map(damped, 1, 1, BOX, sample_time=time) for time in (0.3, 0.1 * 3, 0.4)
    )
    assert_allclose(simulate(problem, None, [0, 1], 0.6, plant=plant).x[-1], [0.171, 0.81])
    with pytest.raises(ValueError, match=r"plant has sample_time=0\.4, and problem has"):
        simulate(problem, None, [0, 1], 0.6, plant=other)


def mass(x, u, p=None):
    return [x[1], u[0]]


def family(rate=mass, **options):
    return ControlProblem.from_ode(rate, 1, 1, BOX, parameters=(1, 3), **options)


def hidden(function):
    return lambda *arguments, **options: function(*arguments, **options)


def at_most_one(function):
    return NonlinearConstraint(function, -np.inf, 1)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (at_most_one(lambda z, k=0.5: z[0] + k * z[1]), -0.9),
        (at_most_one(np.linalg.norm), 0.3),
        (at_most_one(lambda z, *extras: z @ z), 0.69),
        (at_most_one(hidden(lambda z: z[2])), 0.2),
        (at_most_one(lambda x, u=None: u[0]), 0.2),
        (at_most_one(lambda z, p: z[2] * p[0]), 2),
        (lambda x, u, top=0.5: x[0] - top, -0.2),
        (lambda x, v=None, top=0.5: v[0] - top, 0.7),
        (lambda x, u, k=2, p=None: k * x[0] - p[0], -1.9),
        (lambda x, u, *, p: x[0] - p[0], -2.2),
        (lambda x, u, top=None: x[0] - top[0], -2.2),
        (lambda x, u, params={"top": 0.5}: x[0] - params["top"], -0.2),
        (partial(lambda x, u, p: x[0] - p[0], p=[1.5]), -1.2),
        (hidden(lambda x, u: x[0] - 0.5), -0.2),
        (hidden(lambda x, u, p: x[0] - p[0]), -2.2),
    ],
)
def test_arguments_passed_to_a_constraint(constraint, expected):
    problem = family(constraints=constraint)
    assert problem.constraint_values([0.3, -0.4, 2.5], [1.2]) == pytest.approx([expected])
    assert problem.why_untraced is None


class Pushed(torch.nn.Module):
    def forward(self, x, u, p):
        return torch.cat([x[:, 1:], u + p], dim=1)


def linear_module(weight):
    layer = torch.nn.utils.skip_init(torch.nn.Linear, len(weight[0]), 2, bias=False)
    layer.weight.data = torch.tensor(weight)
    return layer


@pytest.mark.parametrize(
    ("plant", "push"),
    [
        (lambda x, u, p=(1.5,): [x[1], u[0] + p[0]], 2.5),
        (lambda x, u, load=1.5: [x[1], u[0] + load], 1.5),
        (hidden(lambda x, u: [x[1], u[0] + 1.5]), 1.5),
        (Pushed(), 2.5),
        (linear_module([[0.0, 1, 0, 0], [0, 0, 1, 1]]), 2.5),
        (linear_module([[0.0, 1, 0], [0, 0, 1]]), 0),
    ],
)
def test_arguments_passed_to_a_plant(plant, push):
    run = simulate(family(), None, [0, 0], 1, parameters=[2.5], plant=plant)
    assert_allclose(run.x[-1], [push / 2, push], atol=1e-5)


@pytest.mark.parametrize(
    "controller",
    [lambda x, q: q, lambda x, q=None: q, lambda x, k=1, p=0: k * p, hidden(lambda x, p: p)],
)
def test_the_controller_of_a_family_is_passed_p(controller):
    assert_allclose(
        simulate(family(), controller, [0, 0], 1, parameters=[2.5]).x[-1], [1.25, 2.5], 1e-5
    )


def heavy(x, u, weight=1.0):
    return [x[1], u[0] / weight]


def test_the_model_of_a_family_is_passed_p():
    assert_allclose(family(heavy).dynamics([0, 0, 2.5], [1]), [0, 0.4])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: family(heavy, equilibrium=lambda p: [p[0] / 9, 0]), "two readings: weight is"),
        (
            lambda: family(constraints=lambda x, u, top=(2,): x[0] - top[0]),
            r"two readings: constraints\(x, u\) and constraints\(x, u, p\)",
        ),
        (
            lambda: simulate(family(), None, [0, 0], 1, parameters=[2], plant=hidden(heavy)),
            "two readings",
        ),
        (
            lambda: simulate(family(), lambda x, k=2: -k * x[0], [0, 0], 1, parameters=[2]),
            "two readings",
        ),
        (
            lambda: simulate(family(), lambda p, x: -x[0], [0, 0], 1, parameters=[2]),
            "other way round",
        ),
        (
            lambda: simulate(family(), None, [0, 0], 1, parameters=[2], plant=lambda u, x: x),
            "other way",
        ),
        (lambda: simulate(family().at(2), lambda t, x: -x[0], [0, 0], 1), "time t first"),
        (lambda: family(constraints=lambda u, x: x[0] - 1), "other way round"),
        (lambda: family(constraints=at_most_one(lambda u, x: x[0])), "other way round"),
        (lambda: family(constraints=lambda t, x, u: x[0] - 1), "time t first"),
        (lambda: family(constraints=lambda x, p: x[0] - p[0] - 1), "p would get the input"),
        (lambda: family(constraints=lambda x, t=0: x[0] - 1), "time t in place of the input"),
        (lambda: family(lambda x, p, u: [x[1], u[0]]), "p would get the input"),
        (
            lambda: ControlProblem.from_ode(mass, domain=BOX, cost=lambda u, x: x @ x + u @ u),
            "cost must take.*other way round",
        ),
    ],
)
def test_an_ambiguous_signature_is_rejected(use, message):
    with pytest.raises(ValueError, match=message):
        use()
