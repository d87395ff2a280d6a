"""Files of format version 3 load, and give the same results as when they were written."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml import load, load_controller

FOLDER = Path(__file__).parents[1] / "data" / "version3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
X, PREVIOUS = np.array([[0.1, 0.2], [-0.5, 0.3]]), np.array([[0.4], [-0.2]])


@pytest.mark.parametrize("name", EXPECTED)
def test_law(name):
    controller = load_controller(FOLDER / f"{name}.sdreml")
    assert_allclose(controller(X, previous=PREVIOUS), EXPECTED[name]["u"], rtol=1e-9)


@pytest.mark.parametrize("name", ["constrained", "sampled", "map"])
def test_model(name):
    model = load(FOLDER / f"{name}.sdreml")
    rows = np.hstack([X, PREVIOUS])[:, : model.n_features_in_]
    assert_allclose(model.predict_control(rows), EXPECTED[name]["u"], rtol=1e-7)
    assert [model.problem.sample_time, *model.problem.constraint_names] == EXPECTED[name]["problem"]


def test_certificate():
    certificate = load(FOLDER / "certificate.sdreml")
    assert_allclose(certificate.lyapunov(X), EXPECTED["certificate"]["V"], rtol=1e-9)
    assert certificate.verify()


def test_a_true_certificate_still_wraps_its_angle():
    certificate = load(FOLDER / "certificate_angle.sdreml")
    assert certificate.verify() and certificate.contains([2 * np.pi, 0])


@pytest.mark.parametrize("cause", ["jacobian", "angle"])
def test_a_false_certificate_fails(cause):
    """The first claims |x| ≤ 2 for ẋ = x³ − x. The second wraps an angle that its law does not."""
    certificate = load(FOLDER / f"false_certificate_{cause}.sdreml")
    assert not certificate.verify() and "does not verify" in str(certificate)
