"""Files of format version 2 load, and give the same results as when they were written."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml import load, load_controller

FOLDER = Path(__file__).parents[1] / "data" / "version2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_sample(name):
    sample, path = EXPECTED[name], FOLDER / f"{name}.sdreml"
    assert_allclose(load_controller(path)(sample["x"], sample["p"]), sample["u"], rtol=1e-9)
    if "gradient" in sample:
        assert_allclose(
            load(path).predict_gradient(np.array(sample["x"])), sample["gradient"], rtol=1e-9
        )
