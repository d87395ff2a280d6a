"""A self-contained law computes its coefficients, so it needs only x in every back end."""

import pickle
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from systems import fitted, pendulum, states, varying

from sdreml import (
    Controller,
    ControlProblem,
    export_c,
    export_onnx,
    load_controller,
    problems,
    save,
)
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.program import Program
from sdreml._graph.symbols import apply
from sdreml.runtime._law import Law

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
CASES = {
    "all four": lambda: fitted(
        varying(N=lambda x: np.outer(x, [0.1, 0.2])), "value", features="coefficients"
    ),
    "factorised": lambda: fitted(pendulum(), "control", features="coefficients"),
    "cart-pole": lambda: fitted(problems.cart_pole(), "value", architecture="optimal"),
    "angle": lambda: fitted(problems.pendulum(), "control", features="coefficients"),
    "angle, optimal": lambda: fitted(problems.pendulum(), "control", architecture="optimal"),
    "flock": lambda: fitted(problems.cucker_smale(6), "control"),
    "PDE": lambda: fitted(problems.allen_cahn(12), "value"),
}


def in_onnx(controller, X, folder):
    session = onnxruntime.InferenceSession(export_onnx(controller, folder / "law.onnx"))
    return session.run(["u"], {"x": X.astype(np.float32)})[0]


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("case", CASES)
def test_every_back_end(case, tmp_path):
    model = CASES[case]()
    X = np.vstack(
        [
            states(model.problem) + 7 * (case == "angle") * np.eye(1, model.problem.n_states),
            model.problem.equilibrium[0],
        ]
    )
    controller, expected = model.to_controller(self_contained=True), model.predict_control(X)
    assert controller.inputs == ("x",)
    assert case == "angle, optimal" or len(model.to_controller().inputs) > 1
    save(controller, tmp_path / "law")
    assert_allclose(load_controller(tmp_path / "law")(X), expected, atol=1e-8)

    compiled = pickle.loads(pickle.dumps(controller.compile()))
    results = [
        compiled(X),
        [compiled(x) for x in X],
        model.to_controller().compile()(X),
        in_onnx(controller, X, tmp_path),
    ]
    assert_allclose(results, [expected] * 4, atol=2e-5 * np.abs(expected).max())
    source = export_c(controller, tmp_path)[1]
    subprocess.run(["cc", *STRICT, "-c", source], cwd=tmp_path, check=True)


@needs_compiler
def test_every_operation(tmp_path):
    def all_of_them(x):
        return [
            apply(op, *(x[0] + (op == "arccosh"), x[1])[: OPERATIONS[op].arity])
            for op in OPERATIONS
        ] + [
            apply("arctan2", -x[0], x[1]),
            2.5,
        ]

    program = Program.record(all_of_them, 2)
    law = Law(2, len(program.outputs))
    law.graph(0, program)
    X, controller = np.array([[0.3, -0.5], [0.6, 0.6], [0.2, 0.9]]), Controller(law, None)
    assert_allclose(
        [controller.compile()(X), in_onnx(controller, X, tmp_path)], [program(X)] * 2, rtol=1e-5
    )


@needs_compiler
@pytest.mark.parametrize("x", [[np.nan, 0], [np.inf, 0], [1.0], [[1.0, 2, 3]]])
def test_compiled_has_the_same_checks(x):
    with pytest.raises(ValueError, match="x (contains NaN|must have shape)"):
        fitted(problems.pendulum(), "control", epochs=1).to_controller().compile()(np.array(x))


def test_no_compiler(monkeypatch):
    controller = fitted(pendulum(), "control", epochs=1).to_controller()
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(RuntimeError, match="needs a C compiler"):
        controller.compile()


def test_a_coefficient_without_a_graph():
    problem = ControlProblem(1, lambda x: 1 + x**2 if x[0] < 9 else 1, 1, 1, (-1, 1))
    with pytest.raises(ValueError, match=r"graph of B\(x\).*branches"):
        fitted(problem, "value").to_controller(self_contained=True)
    assert fitted(problem, "control").to_controller(self_contained=True).inputs == ("x",)
