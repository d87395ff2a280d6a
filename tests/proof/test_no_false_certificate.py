"""Closed loops whose region of attraction is known, and for which a proof could claim too much."""

from dataclasses import replace

import numpy as np
import pytest

from sdreml import ControlProblem, certify, load, lqr_controller, save, simulate
from sdreml.proof import _certify

make = ControlProblem.from_ode
TURN = 2 * np.pi


@pytest.fixture(autouse=True)
def quadratic_only(monkeypatch):
    monkeypatch.setattr(_certify, "_MAX_STATES_TO_LEARN", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "zero", [lambda x: 2.5 * np.maximum(x - 5, 0), lambda x: np.tanh(np.maximum(x - 5, 0))]
)
def test_a_branch_that_is_never_taken_does_not_stabilise(zero):
    """ẋ = x³ − x converges only from |x| < 1."""

    def rate(x, u):
        return x**3 - x + u - np.where(zero(x) > 0, 50 * x, 0.0)

    certificate = certify(make(rate, 1, 1, (-2, 2)), None, random_state=0)
    assert not certificate.contains([[1.0], [-1.0], [1.5]]).any()
    assert certificate.contains([0.5]) and certificate.verify()


def pendulum(gravity=np.sin, **options):
    def rate(x, u):
        return [x[1], gravity(x[0]) - 0.5 * x[1] + u[0]]

    return make(rate, 1, 1, (-1, 1), periodic=[0], control_bounds=(-0.3, 0.3), **options)


def narrow_bump(angle):
    """A bump at exactly one turn from the set-point, so it is not periodic."""
    return np.maximum(0, 1 - abs(angle - TURN) / 1e-3)


def test_an_angle_is_not_wrapped_if_the_law_does_not_wrap_it():
    """From one turn away, this law lets the pendulum fall."""
    linear = ControlProblem([[0, 1], [1, -0.5]], [0, 1], 1, 1, (-1, 1))
    problem, law = pendulum(), lqr_controller(linear)
    assert simulate(problem, law, [TURN, 0], 60).x[-1, 0] % TURN == pytest.approx(2.837, abs=1e-3)
    certificate = certify(problem, law, random_state=0)
    assert certificate.contains([0.05, 0]) and not certificate.contains([TURN, 0])
    assert certificate.verify()

    wrapping = certify(problem, lqr_controller(problem), random_state=0)
    assert wrapping.contains([TURN, 0]) and not replace(wrapping, controller=law).verify()


@pytest.mark.parametrize(
    ("options", "is_wrapped"),
    [
        ({"gravity": lambda a: np.sin(a) + narrow_bump(a)}, False),
        ({"constraints": lambda x, u: 2 * narrow_bump(x[0]) - 1}, False),
        ({"gravity": lambda a: 2 * np.sin(a / 2) * np.cos(a / 2)}, True),
        ({"gravity": lambda a: (a + np.pi) % TURN - np.pi}, True),
        ({"gravity": lambda a: np.arctan2(np.sin(a), np.cos(a))}, True),
        ({"state_bounds": [(-0.5, 0.5), (None, None)]}, True),
    ],
)
def test_an_angle_is_wrapped_only_if_model_and_constraints_are_periodic(options, is_wrapped):
    problem = pendulum(**options)
    certificate = certify(problem, lqr_controller(problem), timeout=1e-3)
    assert certificate.contains([0, 0]) and certificate.contains([TURN, 0]) == is_wrapped


def decay(x, u):
    return u - x


def spike(x):
    return np.maximum(0, 1 - abs(x - 0.6180339) / 1e-7)


@pytest.fixture
def saved_decay(tmp_path):
    problem = make(decay, 1, 1, (-1, 1), constraints=lambda x, u: x - 2)
    save(certify(problem, None, random_state=0), tmp_path / "proof")
    return tmp_path / "proof"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "constraint", "cause"),
    [
        (lambda x, u: u - x + 50 * np.maximum(x - 0.9, 0), lambda x, u: x - 2, r"rate\[0\]"),
        (decay, lambda x, u: x - 2 + 99 * np.maximum(x - 0.9, 0), r"constraint\[0\]"),
        (lambda x, u: u - x + 3 * spike(x), lambda x, u: x - 2, "the proof fails"),
        (decay, lambda x, u: x - 2 + 3 * spike(x), "the proof fails"),
        (lambda x, u: u - x if x[0] < 0.9 else u + x, lambda x, u: x - 2, "must be traced"),
    ],
)
def test_a_certificate_does_not_load_with_another_problem(saved_decay, rate, constraint, cause):
    with pytest.raises(ValueError, match=cause):
        load(saved_decay, make(rate, 1, 1, (-1, 1), constraints=constraint))


def test_a_certificate_loads_with_another_graph_of_the_same_model(saved_decay):
    same = make(lambda x, u: 2 * (u / 2 - x / 2), 1, 1, (-1, 1), constraints=lambda x, u: x - 2)
    certificate = load(saved_decay, same)
    assert certificate.domain_fraction == 1 and certificate.verify()


def test_a_previous_input_is_not_taken_for_a_state():
    delayed = ControlProblem.from_map(decay, 1, 1, (-1, 1), sample_time=1, delay=1)
    two_states = ControlProblem.from_map(lambda x, u: x / 2 + u, 1, 1, ([-1, -1], 1), sample_time=1)
    with pytest.raises(ValueError, match="1 states and 1 previous inputs"):
        certify(two_states, lqr_controller(delayed))
