"""Closed loops whose region of attraction is known, and for which a proof could claim too much."""

import numpy as np
import pytest

from sdreml import ControlProblem, certify
from sdreml.proof import _certify

make = ControlProblem.from_ode


@pytest.fixture(autouse=True)
def quadratic_alone(monkeypatch):
    monkeypatch.setattr(_certify, "_MOST_STATES_TO_LEARN", 0)


@pytest.mark.parametrize(
    "zero", [lambda x: 2.5 * np.maximum(x - 5, 0), lambda x: np.tanh(np.maximum(x - 5, 0))]
)
def test_a_branch_that_is_never_taken_does_not_stabilise(zero):
    """ẋ = x³ − x converges from |x| < 1 alone."""

    def rate(x, u):
        return x**3 - x + u - np.where(zero(x) > 0, 50 * x, 0.0)

    certificate = certify(make(rate, 1, 1, (-2, 2)), None, random_state=0)
    assert not certificate.contains([[1.0], [-1.0], [1.5]]).any()
    assert certificate.contains([0.5]) and certificate.verify()
