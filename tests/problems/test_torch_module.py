import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are
from systems import differences, states

import sdreml
from sdreml import ControlProblem
from sdreml.problems._problem import system_of


class Cubic(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.B, self.noise = torch.tensor([[0.0, 1.0]]), torch.nn.Dropout(0.5)

    def forward(self, x, u):
        return self.noise(torch.stack([x[:, 1], x[:, 0] ** 3], dim=1)) + u @ self.B


def test_a_module_has_the_same_optimum_as_the_analytic_model():
    module, reference = Cubic(), sdreml.problems.cubic_oscillator()
    problem = pickle.loads(pickle.dumps(ControlProblem.from_ode(module, 0.5, 0.5, (-2, 2))))
    assert module.training and module.B.dtype == torch.float32
    assert "torch module" in problem.why_untraced
    X = states(problem, 4)
    found, expected = (
        sdreml.solve_optimal(p, X, random_state=0).cost for p in (problem, reference)
    )
    assert_allclose(found, expected, rtol=1e-4)
    law = sdreml.lqr_controller(reference)
    on_plant, plain = (
        sdreml.simulate(reference, law, [0.5, 0], 3, plant=p) for p in (module, None)
    )
    assert on_plant.cost == pytest.approx(plain.cost)


def test_a_float32_network_gets_float64_derivatives():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(4, 16, bias=False), torch.nn.Linear(16, 2, bias=False)
    network = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1])
    problem = ControlProblem.from_ode(network, [1, 1], [1, 1], (-1, 1))
    dynamics, rows = system_of(problem).dynamics, np.random.default_rng(0).normal(size=(5, 4))
    U, X, costate = rows[:, :2], rows[:, 2:], rows[:, 1:3]
    expected = network(torch.tensor(np.float32(np.hstack([X, U])))).detach()
    assert_allclose(problem.dynamics(X, U), expected, atol=1e-6)

    def jacobian(w):
        at = w[:, 2:], w[:, :2]
        return np.concatenate([dynamics.input_jacobian(*at), dynamics.state_jacobian(*at)], axis=2)

    slopes = differences(lambda w: dynamics.rates(w[:, 2:], w[:, :2]), rows)
    assert_allclose(jacobian(rows), slopes, atol=1e-9)
    curvature = np.einsum("ki,kijl->kjl", costate, differences(jacobian, rows))
    assert_allclose(dynamics.curvature(X, U, costate), curvature, atol=1e-8)


def test_a_module_with_parameters():
    class Load(torch.nn.Module):
        def forward(self, x, u, p):
            return u - p - x

    family = ControlProblem.from_ode(Load(), 1, 1, (-1, 1), parameters=(0, 2))
    assert family.at(1.5).equilibrium[1] == pytest.approx(1.5)


class Swing(torch.nn.Module):
    def __init__(self, sine=torch.sin):
        super().__init__()
        self.sine = sine

    def forward(self, x, u):
        gravity = 2 * self.sine(x[:, 0])
        return torch.stack([x[:, 1], gravity + u.clamp_(-5, 5)[:, 0]], dim=1)


def sine_with_slope(slope):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, angle):
            context.save_for_backward(angle)
            return angle.sin()

        @staticmethod
        def backward(context, gradient):
            return gradient * slope(*context.saved_tensors)

    return Sine.apply


def overwriting(angle):
    sine = angle.sin()
    angle.zero_()
    return sine


SINES = {
    "plain": torch.sin,
    "no_grad": torch.no_grad()(lambda angle: angle.sin()),
    "detach": lambda angle: 0.999 * angle.sin() + 0.001 * angle.detach().sin(),
    "item": lambda angle: angle.new_tensor([entry.sin().item() for entry in angle]),
    "numpy": lambda angle: torch.from_numpy(np.sin(angle.numpy())),
    "in a region": lambda a: torch.where((a - 0.7).abs() < 1e-3, a.detach(), a).sin(),
    "wrong slope": sine_with_slope(lambda angle: -angle.cos()),
    "wrong curvature": sine_with_slope(lambda angle: angle.detach().cos()),
    "overwriting": overwriting,
}


def assert_has_gain_of_swing(problem, rtol=1e-6):
    P = solve_continuous_are([[0, 1], [2, 0]], [[0], [1]], np.eye(2), 1)
    assert_allclose(sdreml.lqr_controller(problem)(np.eye(2))[:, 0], -P[1], rtol=rtol)


@pytest.mark.parametrize("name", SINES)
def test_derivatives_are_correct_even_where_autograd_is_wrong(name):
    problem = ControlProblem.from_ode(Swing(SINES[name]), 1, 1, ([-1, -1], 1))
    assert_has_gain_of_swing(problem)
    dynamics, X, U = system_of(problem).dynamics, np.array([[0.7, 0.2]]), np.array([[0.3]])
    assert_allclose(dynamics.state_jacobian(X, U), [[[0, 1], [2 * np.cos(0.7), 0]]], atol=1e-8)
    curvature = dynamics.curvature(X, U, np.array([[1.0, 3.0]]))
    assert_allclose(curvature[0], np.diag([0, -6 * np.sin(0.7), 0]), atol=1e-3)


class Layered(torch.nn.Module):
    def __init__(self, wrap=lambda layer: layer):
        super().__init__()
        layer = torch.nn.utils.skip_init(torch.nn.Linear, 3, 2, bias=False)
        layer.weight.data = torch.tensor([[0.0, 1, 0], [2, 0, 1]])
        self.layer = wrap(layer)

    def forward(self, input, action):
        return self.layer(torch.cat([input, action], dim=1))


EXAMPLE = torch.zeros(1, 2), torch.zeros(1, 1)
MODULES = {
    "scripted": lambda: torch.jit.script(Layered()),
    "traced": lambda: torch.jit.trace(Layered(), EXAMPLE),
    "traced inside": lambda: Layered(lambda layer: torch.jit.trace(layer, torch.zeros(1, 3))),
    "weight_norm": lambda: Layered(torch.nn.utils.weight_norm),
    "parametrized": lambda: Layered(torch.nn.utils.parametrizations.weight_norm),
}


@pytest.mark.filterwarnings("ignore:`torch.*deprecated")
@pytest.mark.parametrize("name", MODULES)
def test_other_kinds_of_module(name):
    module = MODULES[name]()
    problem = pickle.loads(pickle.dumps(ControlProblem.from_ode(module, 1, 1, (-1, 1))))
    assert_has_gain_of_swing(problem)
    assert module(*EXAMPLE).dtype == torch.float32
    assert all(parameter.requires_grad for parameter in module.parameters())


def test_a_module_that_stays_in_float32():
    class Single(Layered):
        def forward(self, x, u):
            return super().forward(x.float(), u.float())

    assert_has_gain_of_swing(ControlProblem.from_ode(Single(), 1, 1, (-1, 1)))


def test_a_discrete_time_module_may_wrap_its_angle():
    class Step(Swing):
        def forward(self, x, u):
            angle, speed = (x + 0.1 * super().forward(x, u)).T
            return torch.stack([(angle + np.pi) % (2 * np.pi) - np.pi, speed], dim=1)

    problem = ControlProblem.from_map(
        Step(), 1, 1, ([-3, -1], [3, 1]), sample_time=0.1, periodic=[0]
    )
    assert_allclose(problem.dynamics([3.1, 1], [0]), [3.2, 1 + 0.2 * np.sin(3.1)])
