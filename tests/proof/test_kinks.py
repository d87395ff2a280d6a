"""A term with a kink, an infinite limit or a root at zero can be proved if its slope is bounded."""

import numpy as np
import pytest

from sdreml import ControlProblem, certify, lqr_controller
from sdreml.proof import _certify

# Each has the sign of v, or is zero, so v̇ = −v − term converges from every initial state.
TERMS = {
    "no upper limit": lambda v, w: np.clip(v, -2, np.inf),
    "huge limits": lambda v, w: np.clip(v, -1e300, 1e300),
    "compared with infinity": lambda v, w: np.where(v < np.inf, v, 0),
    "Python's max": lambda v, w: max(0, np.expm1(v)),
    "a stop out of reach": lambda v, w: np.maximum(v - 5, 0) ** 1.5,
    "a weir out of reach": lambda v, w: np.sqrt(np.maximum(v - 5, 0)),
    "a weir within reach": lambda v, w: np.sqrt(np.maximum(v - 0.5, 0)),
    "Hertzian contact": lambda v, w: np.maximum(v, 0) ** 1.5,
    "drag in the plane": lambda v, w: v * np.hypot(v, w),
    "drag with weights": lambda v, w: v * np.linalg.norm([2 * v, w / 3]),
    "a power of the speed": lambda v, w: v * (v**2 + w**2) ** 1.5,
    "drag by sign": lambda v, w: 0.5 * np.sign(v) / 3 * v**2,
    "a signed power": lambda v, w: np.sign(v) * abs(v) ** 1.5,
    "an orifice": lambda v, w: 2 * v * np.sqrt(abs(v)),
    "an uneven damper": lambda v, w: np.where(v > 0, 0.5 * v, 0.2 * v),
    "a one-way damper": lambda v, w: 0.5 * (v > 0) * v,
}


@pytest.fixture(autouse=True)
def quadratic_only(monkeypatch):
    monkeypatch.setattr(_certify, "_MAX_STATES_TO_LEARN", 0)
    monkeypatch.setattr(_certify.Survey, "of", lambda *arguments: None)


def damped_by(term, **options):
    def rate(x, u):
        return [u[0] - x[0] - term(x[0], x[1]), -x[1]]

    return ControlProblem.from_ode(rate, 1, 1, (-1, 1), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_the_whole_domain_is_proved(name):
    certificate = certify(damped_by(TERMS[name]), None, random_state=0)
    assert certificate.domain_fraction == 1


def test_huge_input_limits_are_no_limits():
    problem = damped_by(lambda v, w: 0, control_bounds=(-1e300, 1e300))
    assert certify(problem, lqr_controller(problem), random_state=0).domain_fraction == 1


@pytest.mark.parametrize(
    "term",
    [
        lambda v, w: np.where(v > 0, 0.5 * v, -1.5 * v),
        lambda v, w: -1.2 * np.hypot(v, w),
        lambda v, w: -1.5 * (v > 0) * v,
    ],
)
def test_a_kink_with_an_unstable_side_has_no_region(term):
    assert certify(damped_by(term), None, random_state=0).level == 0
