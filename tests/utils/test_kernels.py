"""Kernels are compiled once, wherever the package is installed, and only when they are needed."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from systems import fitted, linear

import sdreml
from sdreml import FeedbackRegressor, make_dataset, problems, save

# A small kernel, so that compiling it is quick.
INTERPOLATE = """
import numpy as np
from sdreml._utils.kernels import compile_notice
from sdreml.optimal._transcription.mesh import interpolate
with compile_notice(True):
    print(interpolate(np.ones(1), np.array([0.0, 4.0]), np.array([[0.0], [8.0]]))[0, 0], end="")
"""


def run(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_only_the_first_use_compiles_and_gives_notice(tmp_path):
    first, second = (run(INTERPOLATE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "2.0"
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr


@pytest.mark.slow
def test_a_cache_from_another_version_is_not_read(tmp_path):
    module = """
from typing import NamedTuple
from sdreml._utils.kernels import kernel
class {name}(NamedTuple):
    value: float
@kernel
def doubled(record):
    return 2 * record.value
result = doubled({name}(1.5))
"""
    for name in ("Before", "Renamed"):
        (tmp_path / "upgraded.py").write_text(module.format(name=name))
        code = "import sys; sys.path.append(sys.argv[1]); import upgraded; print(upgraded.result)"
        assert float(run(code, tmp_path).stdout) == 3


@pytest.mark.slow
def test_it_works_where_no_folder_can_be_written():
    read_only = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    done = run(read_only + INTERPOLATE)
    assert done.stdout == "2.0" and "Compiling" in done.stderr


@pytest.mark.slow
def test_a_controller_is_loaded_and_called_without_numba(tmp_path):
    sampled = problems.cubic_oscillator().sampled(0.1)
    data = make_dataset(sampled, 40, labels="optimal", target="control", random_state=0)
    models = (
        fitted(problems.van_der_pol(), "value", epochs=1),
        fitted(linear(), "control", epochs=1),
    )
    models += (FeedbackRegressor(sampled, epochs=1).fit(*data),)
    for i, model in enumerate(models):
        save(model, tmp_path / str(i))
    code = """
import sys
sys.modules["numba"] = None
import sdreml
sdreml.problems.cubic_oscillator().sampled(0.1)
for i in "012":
    print(sdreml.load_controller(f"{sys.argv[1]}/{i}")([[0.1, 0.2], [0, 0]])[0, 0])
"""
    expected = [model.to_controller()([0.1, 0.2])[0] for model in models]
    np.testing.assert_allclose(np.array(run(code, tmp_path).stdout.split(), float), expected)


def test_no_kernel_depends_on_another_file():
    """Numba's cache would not notice a change there."""
    n_kernels = 0
    for path in Path(sdreml.__file__).parent.rglob("*.py"):
        nodes = ast.parse(path.read_text(encoding="utf-8")).body
        imported = {
            alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
        }
        for node in nodes:
            marks = {ast.unparse(mark) for mark in getattr(node, "decorator_list", [])}
            if marks & {"kernel", "subroutine", "inlined"}:
                used = {
                    name.id
                    for line in node.body
                    for name in ast.walk(line)
                    if isinstance(name, ast.Name)
                }
                assert not used & imported, f"{node.name} in {path}"
                n_kernels += 1
    assert n_kernels > 30
