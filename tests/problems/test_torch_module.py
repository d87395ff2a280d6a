import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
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


def test_a_module_has_the_optimum_of_its_formula():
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
