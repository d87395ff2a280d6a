"""Every back end gives the control that the estimator predicts."""

import ctypes
import pickle
import re
import shutil
import subprocess
from functools import cache

import control as ct
import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import MinMaxScaler
from systems import REGRESSORS, differences, fitted, linear, pendulum, states, varying

from sdreml import (
    ControlProblem,
    ValueFunctionRegressor,
    export_c,
    export_onnx,
    make_dataset,
    make_gradient_pipeline,
    problems,
    simulate,
)

COMPILER = shutil.which("cc")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="needs a C compiler")

BOUNDED = varying(control_bounds=([-1.5, -np.inf], [2, 0.5]))
CASES = {
    "state": (BOUNDED, {"features": "state"}),
    "coefficients": (BOUNDED, {"features": "coefficients", "activation": "tanh"}),
    "only B": (varying("B"), {"features": "coefficients", "activation": "relu"}),
    "only R": (varying("R"), {"activation": "softplus", "n_layers": 1}),
    "linear": (linear(control_bounds=(None, 1)), {}),
    "factorised": (pendulum(), {}),
    "many states": (problems.allen_cahn(14), {"features": "state"}),
    "many entries": (problems.cucker_smale(7), {"width": 200}),
    "mlp silu": (BOUNDED, {"architecture": "mlp", "n_layers": 3}),
    "mlp relu": (varying("A"), {"architecture": "mlp", "activation": "relu", "n_layers": 1}),
    "mlp tanh": (varying("B"), {"architecture": "mlp", "activation": "tanh"}),
    "mlp softplus": (varying("R"), {"architecture": "mlp", "activation": "softplus"}),
    "optimal": (BOUNDED, {"architecture": "optimal", "n_layers": 3}),
    "optimal, many states": (problems.burgers(12), {"architecture": "optimal", "n_layers": 1}),
    "pipeline": (BOUNDED, {}),
    "pipeline mlp": (BOUNDED, {"architecture": "mlp"}),
}
each_model = pytest.mark.parametrize(
    ("case", "target"), [(case, target) for case in CASES for target in REGRESSORS]
)


@cache
def trained(case, target):
    """Return the problem, the model, some states, and the model's control there."""
    problem, options = CASES[case]
    model = fitted(problem, target, **options)
    if case.startswith("pipeline"):
        data = make_dataset(problem, 100, target=target, random_state=0)
        model = make_gradient_pipeline(MinMaxScaler(), PCA(), model).fit(*data)
    X = np.vstack([states(problem), problem.equilibrium[0]])
    return problem, model, X, model.predict_control(X)


def assert_single_precision(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=5e-6 * np.abs(expected).max())


def arguments(problem, model, X):
    given = {"x": X, **dict(zip("ABQR", problem.coefficients(X)))}
    names = model.to_controller().inputs
    return {name: np.ascontiguousarray(given[name], np.float32) for name in names}


@pytest.mark.slow
@each_model
def test_numpy_controller(case, target):
    _, model, X, expected = trained(case, target)
    controller = pickle.loads(pickle.dumps(model.to_controller()))
    assert_single_precision(controller(X), expected)
    assert_single_precision([controller(x) for x in X], expected)
    assert controller(X[0].tolist()).dtype == np.float64
    assert controller(X[:0]).shape == (0, expected.shape[1])


@pytest.mark.slow
@needs_compiler
@each_model
def test_c(case, target, tmp_path):
    problem, model, X, expected = trained(case, target)
    header, source = export_c(model, tmp_path / "new", "law")
    library = tmp_path / "law.so"
    subprocess.run(
        [COMPILER, *STRICT, "-O1", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True
    )
    inputs, U = arguments(problem, model, X), np.zeros(expected.shape, np.float32)
    for rows in zip(*inputs.values(), U):
        ctypes.CDLL(str(library)).law(*(ctypes.c_void_p(row.ctypes.data) for row in rows))
    assert_single_precision(U, expected)

    # Those of law, and then of law_checked.
    assert re.findall(r"const float \*(\w)", header.read_text()) == 2 * list(inputs)
    code = source.read_text()
    assert re.findall("#include (.*)", code) == ['"law.h"', "<math.h>"]
    assert not re.search("static (?!const)|alloc", code)
    constants = sum(map(int, re.findall(r"static const \w+ \w+\[(\d+)\]", code)))
    assert f"{4 * constants} bytes of constants" in header.read_text()


@each_model
def test_onnx(case, target, tmp_path):
    problem, model, X, expected = trained(case, target)
    session = onnxruntime.InferenceSession(str(export_onnx(model, tmp_path / "law.onnx")))
    for count in (1, len(X)):
        (U,) = session.run(["u"], arguments(problem, model, X[:count]))
        assert_allclose(U, expected[:count], rtol=0, atol=5e-6 * np.abs(expected).max())


def test_law_reads_only_what_it_needs():
    def inputs(case, target):
        return "".join(trained(case, target)[1].to_controller().inputs)

    assert inputs("state", "control") == inputs("factorised", "value") == "x"
    assert inputs("state", "value") == "xBR"
    assert inputs("coefficients", "control") == "xABQR"
    assert inputs("many entries", "value") == "xA"


@pytest.mark.parametrize(
    "x", [[0, 0, np.nan], [[0, 0, 0], [np.inf, 0, 0]], [0, 0], np.zeros((3, 2)), 0.0, "abc", None]
)
def test_bad_state_raises(x):
    controller = trained("state", "control")[1].to_controller()
    for form in (x, np.array(x)):
        with pytest.raises(ValueError, match="^x "):
            controller(form)


def test_no_law_without_a_fit_or_a_problem(tmp_path):
    with pytest.raises(NotFittedError):
        export_c(ValueFunctionRegressor(), tmp_path)
    with pytest.raises(TypeError, match="model must be"):
        export_onnx(np.sin, tmp_path / "law.onnx")
    model = fitted(linear(), "value", architecture="mlp").set_params(problem=None)
    with pytest.raises(ValueError, match="needs B and R"):
        model.fit(*make_dataset(linear(), 20, random_state=0)).to_controller()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["", "2x", "a b", "../law", "é", "law\n", "float", "tanhf", 3])
def test_c_name_must_be_a_free_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="name must be a .*C identifier"):
        export_c(trained("linear", "value")[1], tmp_path, name)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", ["x", "u", "i", "v1", "A"])
@pytest.mark.parametrize("title", ["*/ int stray; /*", "line\n#error stray", "é ??/\n*\\\n/ stray"])
def test_user_text_stays_in_its_comment(title, name, tmp_path):
    _, source = export_c(fitted(linear(name=title), "value"), tmp_path, name)
    subprocess.run([COMPILER, *STRICT, "-fsyntax-only", source], check=True)
    code = subprocess.run([COMPILER, "-E", "-P", source], capture_output=True, check=True).stdout
    assert b"stray" not in code


@pytest.mark.parametrize("target", REGRESSORS)
def test_python_control_closed_loop_matches_simulate(target):
    problem = pendulum(control_bounds=(-2, 8))
    controller = fitted(problem, target).to_controller()
    plant = ct.nlsys(
        lambda t, x, u, _: problem.dynamics(x, u),
        states=2,
        inputs=["u[0]"],
        outputs=["x[0]", "x[1]"],
    )
    closed_loop = ct.interconnect(
        [plant, controller.to_control()], inplist=[], outlist=["x[0]", "x[1]"]
    )
    times, x0 = np.linspace(0, 2, 21), [2.2, 0.3]
    response = ct.input_output_response(
        closed_loop, times, 0, x0, solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-9}
    )
    expected = simulate(problem, controller, x0, 2, t_eval=times)
    assert_allclose(response.outputs.T, expected.x, atol=1e-5)
    named = controller.to_control(inputs=["angle", "rate"], outputs="torque")
    assert_array_equal(named.input_labels + named.output_labels, ["angle", "rate", "torque"])


@pytest.mark.parametrize(
    "name", ["isdigit", "strftime", "decltype", "std", "qsort", "size_t", "ccosf"]
)
def test_more_reserved_names(name, tmp_path):
    with pytest.raises(ValueError, match="free C identifier"):
        export_c(trained("linear", "value")[1], tmp_path, name=name)


def test_a_column_is_one_state():
    _, model, X, U = trained("state", "control")
    assert_allclose(model.to_controller()(X[0][:, None]), U[0], atol=1e-6)


def test_python_control_linearises_a_large_law():
    _, model, X, _ = trained("many entries", "control")
    slopes = ct.linearize(model.to_controller().to_control(), [], X[0]).D
    assert_allclose(slopes, differences(model.predict_control, X[:1])[0], atol=1e-5)


def test_interconnection_with_a_coefficient_that_is_singular_at_zero():
    problem = ControlProblem(0, lambda x: 1 / x, 1, 1, ([1], [3]), equilibrium=[2])
    block = fitted(problem, "value").to_controller().to_control()
    plant = ct.nlsys(lambda t, x, u, params: u / x, states=1, inputs=["u[0]"], outputs=["x[0]"])
    closed_loop = ct.interconnect([plant, block], inplist=[], outlist=["x[0]"])
    response = ct.input_output_response(closed_loop, np.linspace(0, 20, 5), 0, [2.8])
    assert np.ravel(response.outputs)[-1] == pytest.approx(2, abs=0.01)
