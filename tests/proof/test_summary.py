"""A printed certificate claims no more than was proved."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sdreml import ControlProblem, certify, lqr_controller


def decay(extra=lambda x: 0, **options):
    return ControlProblem.from_ode(lambda x, u: u - x + extra(x), 1, 1, (-1, 1), **options)


def printed(certificate):
    return " ".join(str(certificate).split())


@pytest.mark.parametrize("elsewhere", [0.149, 0.45, 1.04e-4])
def test_the_offset_of_another_set_points_law_is_rounded_up(elsewhere):
    """The closed loop's steady state is that other set-point."""
    text = printed(certify(decay(), lqr_controller(decay(equilibrium=elsewhere)), timeout=1e-3))
    for pattern in ("may be up to (\\S+) from", "is within (\\S+) of"):
        assert elsewhere <= float(re.search(pattern, text)[1]) < 1.1 * elsewhere
    assert "set-point" not in text


def test_the_right_law_converges_to_the_set_point():
    assert "converges to the set-point." in printed(certify(decay(), None, timeout=1e-3))


def test_a_region_that_misses_a_corner_is_not_the_whole_domain():
    certificate = certify(decay(), None, timeout=1e-3)
    smaller = replace(certificate, level=certificate.lyapunov([1 - 1e-9]))
    assert smaller.domain_fraction == 1 and "Proved for 99.9%" in printed(smaller)


@pytest.mark.parametrize(
    ("problem", "law", "cause"),
    [
        (decay(lambda x: x * np.floor(x) / 9), None, "no bound"),
        (decay(lambda x: 1.2 * abs(x)), None, "could not be shown to contract"),
        (decay(lambda x: x**3), lqr_controller(decay(equilibrium=0.9)), "does not give uₑ"),
    ],
)
def test_the_summary_says_why_nothing_is_proved(problem, law, cause):
    assert cause in printed(certify(problem, law))
