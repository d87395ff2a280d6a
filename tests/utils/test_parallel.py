import subprocess
import sys

import pytest

CODE = """
import joblib
from sdreml import ControlProblem, make_dataset

problem = ControlProblem(lambda x: x**2, 1, 1, 1, (-1, 1))
with joblib.parallel_config(backend="multiprocessing"):
    found = make_dataset(problem, 3000, random_state=0, n_jobs=2)
print((found[1] == make_dataset(problem, 3000, random_state=0)[1]).all(), end="")
"""


@pytest.mark.slow
def test_multiprocessing_backend():
    # Use a subprocess: this backend forks, which is unsafe once other tests have started threads.
    assert subprocess.check_output([sys.executable, "-c", CODE], timeout=120) == b"True"
