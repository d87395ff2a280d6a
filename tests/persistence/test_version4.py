"""Files of format version 4 load, and give the same results as when they were written."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from sdreml import load

FOLDER = Path(__file__).parents[1] / "data" / "version4"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))
X = np.array([[0.1, 0.2], [-0.5, 0.3]])


def test_a_certificate_that_does_not_wrap_its_problems_angle():
    certificate = load(FOLDER / "certificate.sdreml")
    assert_allclose(certificate.lyapunov(X), EXPECTED["certificate"]["V"], rtol=1e-9)
    assert certificate.verify() and not certificate.contains([2 * np.pi, 0])
