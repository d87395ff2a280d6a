"""The safety filter and its flags are the same in NumPy, C, ONNX and the model file."""

import ctypes
import re
import shutil
import subprocess
from functools import cache

import numpy as np
import onnxruntime
import pytest
from _constrained import CASES as CONSTRAINED
from _published import CASES as PUBLISHED
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import StandardScaler
from systems import braking, states

from sdreml import (
    FeedbackRegressor,
    export_c,
    export_onnx,
    load_controller,
    make_dataset,
    make_gradient_pipeline,
    save,
)

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
PROBLEMS = {
    "late, with a rate limit": lambda: braking(state_bounds=[(None, 0.05), (-1, 1)]).sampled(
        0.1, delay=0.05, move_bounds=(-1, 1)
    ),
    "a family with two discs": PUBLISHED["motor"].problem,
    "an obstacle": CONSTRAINED["round a post"].problem,
}
each_problem = pytest.mark.parametrize("name", PROBLEMS)


@cache
def deployed(name):
    """Return a poorly trained controller with the filter, its arguments, and its u and flags."""
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    data = make_dataset(
        problem, 60, labels="optimal", target="control", on_failure="resample", random_state=0
    )
    regressor = FeedbackRegressor(problem, epochs=2, width=8, random_state=0)
    model = make_gradient_pipeline(StandardScaler(), regressor).fit(*data)
    controller = model.to_controller(self_contained=True, safety_filter=True)
    given = {
        "x": 1.1 * states(problem, 300),
        "p": rng.uniform(0, 1100, (300, 1)),
        "previous": rng.uniform(-2, 2, (300, 1)),
    }
    given = {key: given[key].astype(np.float32) for key in controller.inputs}
    flags = controller.status(**given)
    assert 0 in flags and np.bitwise_or.reduce(flags) == 7
    return controller, given, controller(**given), flags


def assert_nearly_all_close(actual, expected):
    """Rounding can turn a correction that barely helps into one that is rejected."""
    errors = np.abs(actual - expected).max(axis=1) / np.abs(expected).max()
    assert np.quantile(errors, 0.97) < 1e-3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@each_problem
def test_c(name, tmp_path):
    controller, given, expected, expected_flags = deployed(name)
    header, source = export_c(controller, tmp_path, "law")
    library = tmp_path / "law.so"
    subprocess.run(["cc", *STRICT, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    compiled, (U, plain_U) = ctypes.CDLL(str(library)), np.zeros((2, *expected.shape), np.float32)

    def call(function, outputs):
        rows = zip(*given.values(), outputs)
        return [function(*(ctypes.c_void_p(part.ctypes.data) for part in row)) for row in rows]

    flags = call(compiled.law_checked, U)
    call(compiled.law, plain_U)
    assert_nearly_all_close(U, expected)
    assert_array_equal(plain_U, U)
    assert np.mean(flags == expected_flags) > 0.97
    assert "#define LAW_INFEASIBLE 2" in header.read_text()
    assert not re.search("static (?!const)|alloc|while", source.read_text())


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs a compiler for ARM")
def test_it_compiles_for_a_cortex_m4(tmp_path):
    _, source = export_c(deployed("a family with two discs")[0], tmp_path)
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
    assembly = tmp_path / "law.s"
    subprocess.run(
        ["arm-none-eabi-gcc", *target, *STRICT, "-S", source, "-o", assembly], check=True
    )
    assert "vmul.f32" in assembly.read_text() and "__aeabi_d" not in assembly.read_text()


@pytest.mark.slow
@each_problem
def test_onnx(name, tmp_path):
    controller, given, expected, _ = deployed(name)
    session = onnxruntime.InferenceSession(str(export_onnx(controller, tmp_path / "law.onnx")))
    assert_nearly_all_close(session.run(["u"], given)[0], expected)


@each_problem
def test_the_file(name, tmp_path):
    controller, given, expected, flags = deployed(name)
    save(controller, tmp_path / "law.sdreml")
    loaded = load_controller(tmp_path / "law.sdreml")
    assert_allclose(loaded(**given), expected, rtol=1e-12)
    assert_array_equal(loaded.status(**given), flags)


@each_problem
def test_one_state_gives_what_a_stack_does(name):
    controller, given, expected, flags = deployed(name)
    for i in range(20):
        row = {key: value[i] for key, value in given.items()}
        assert_allclose(controller(**row), expected[i], atol=1e-4 * np.abs(expected).max())
        assert controller.status(**row) == flags[i]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("name", "argument", "bad"),
    [("a family with two discs", "p", 1200.0), ("late, with a rate limit", "previous", np.inf)],
)
def test_a_compiled_call_still_checks_its_arguments(name, argument, bad):
    controller, given, expected, _ = deployed(name)
    compiled = controller.compile()
    rows = [{key: value[i].astype(float) for key, value in given.items()} for i in range(100)]
    assert_nearly_all_close(np.array([compiled(**row) for row in rows]), expected[:100])
    for row in rows:
        for value in (np.array([bad]), np.array([np.nan]), np.zeros(2), None):
            with pytest.raises(ValueError, match=argument):
                compiled(**row | {argument: value})
