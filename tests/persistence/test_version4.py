"""Files of format version 4 load, and give the same results as when they were written."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml import ControlProblem, load, load_controller

FOLDER = Path(__file__).parents[1] / "data" / "version4"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
X = np.array([[0.1, 0.2], [-0.5, 0.3]])


def test_a_certificate_that_does_not_wrap_its_problems_angle():
    certificate = load(FOLDER / "certificate.sdreml")
    assert_allclose(certificate.lyapunov(X), EXPECTED["certificate"]["V"], rtol=1e-9)
    assert certificate.verify() and not certificate.contains([2 * np.pi, 0])


STATES = np.vstack([X, [[-3, 0.95], [-1, 1.5]]])


def test_a_model_with_a_bounded_linear_term():
    expected = EXPECTED["bounded"]["u"]
    assert_allclose(load(FOLDER / "bounded.sdreml").predict(STATES), expected, atol=1e-6)
    assert_allclose(load_controller(FOLDER / "bounded.sdreml")(STATES), expected, atol=1e-6)


def test_a_controller_with_a_safety_filter():
    controller = load_controller(FOLDER / "filtered.sdreml")
    assert_allclose(controller(STATES), EXPECTED["filtered"]["u"], atol=1e-6)
    assert controller.status(STATES).tolist() == EXPECTED["filtered"]["status"]


def test_an_older_law_takes_its_domain_from_its_problem():
    controller = load_controller(FOLDER.parent / "version3" / "constrained.sdreml")
    assert controller.status([[0, 0], [100, 0]]).tolist() == [0, 4]


@pytest.mark.parametrize("name", ["preview_and_delay", "economic_family"])
def test_a_controller_with_further_inputs(name):
    inputs, expected = EXPECTED[name]["inputs"], EXPECTED[name]["u"]
    controller = load_controller(FOLDER / f"{name}.sdreml")
    assert_allclose(controller(**inputs), expected, atol=1e-6)


def test_a_model_that_predicts_over_its_delay():
    problem = ControlProblem([[0, 1], [1, 0]], [0, 1], 1, 1, (-1, 1)).sampled(0.1, delay=0.25)
    model = load(FOLDER / "predictor.sdreml", problem)
    assert_allclose(
        model.predict(EXPECTED["predictor"]["X"]), EXPECTED["predictor"]["u"], atol=1e-6
    )


@pytest.mark.parametrize("name", ["certificate_sampled", "certificate_on_limit"])
def test_certificates_of_a_sampled_ode_and_of_a_set_point_on_a_limit(name):
    certificate, expected = load(FOLDER / f"{name}.sdreml"), EXPECTED[name]
    assert_allclose(certificate.lyapunov(expected["x"]), expected["V"], rtol=1e-9)
    assert certificate.contains(expected["x"]).all() and certificate.verify()
