"""Set-points and parameters that change at run time, from the problem to the exports."""

import math
import pickle
import shutil
import subprocess
from functools import cache

import casadi
import control
import numpy as np
import onnxruntime
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler
from systems import REGRESSORS, differences

import sdreml
from sdreml import ControlProblem, evaluate, lqr_controller, make_dataset, plotting, simulate

BOX = [-1, 0.5], [1, 1.5]
SETTING = {"Q": [1, 0.1], "R": 0.1, "domain": ([-2, -3], [2, 3]), "control_bounds": (-20, 20)}


def arm(x, u, p):
    return [x[1], 9.81 * np.sin(x[0]) + (u[0] - 0.1 * x[1]) / p[1]]


def family(rate=arm, **options):
    options = {"parameters": BOX, "equilibrium": lambda p: [p[0], 0], **SETTING, **options}
    return ControlProblem.from_ode(rate, **options)


def by_sympy(named):
    a, w, u, angle, mass = sympy.symbols("a w u angle mass")
    box = {angle: (-1, 1), mass: (0.5, 1.5)} if named else BOX
    rates = [w, 9.81 * sympy.sin(a) + (u - w / 10) / mass]
    return ControlProblem.from_sympy(
        rates, [a, w], [u], parameters=box, equilibrium=[angle, 0], **SETTING
    )


def by_casadi():
    x, u, p = (casadi.SX.sym("v", size) for size in (2, 1, 2))
    rate = casadi.vertcat(x[1], 9.81 * casadi.sin(x[0]) + (u - 0.1 * x[1]) / p[1])
    return family(casadi.Function("f", [x, u, p], [rate]))


def steady_input(p):
    return -9.81 * np.sin(p[..., :1]) * p[..., 1:]


TRACED, UNTRACED = family(), family(lambda x, u, p: arm(x, u, p) if x[0] < 1e9 else None)
X = np.random.default_rng(0).uniform([-2, -3, *BOX[0]], [2, 3, *BOX[1]], (12, 4))
STEADY_ROWS = np.column_stack([X[:, 2], np.zeros(12), X[:, 2:]])


@cache
def trained(target, architecture, problem=TRACED):
    labels = "optimal" if architecture == "optimal" else "sdre"
    data = make_dataset(
        problem, 400 if problem is TRACED else 60, labels=labels, target=target, random_state=0
    )
    options = {"architecture": "mlp"} if architecture == "mlp" else {}
    return REGRESSORS[target](problem, width=16, epochs=15, random_state=0, **options).fit(*data)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pickle.loads(pickle.dumps(TRACED)),
        lambda: pickle.loads(pickle.dumps(UNTRACED)),
        lambda: family(equilibrium=lambda p: ([p[0], 0], np.round(steady_input(p), 4))),
        lambda: by_sympy(True),
        lambda: by_sympy(False),
        by_casadi,
    ],
)
def test_a_member_equals_the_problem_with_fixed_parameters(make):
    problem, p = make(), np.array([0.7, 1.2])
    member = problem.at(p)
    assert (problem.n_parameters, member.n_parameters) == (2, 0)
    assert_allclose(np.r_[member.equilibrium], [0.7, 0, *steady_input(p)], atol=1e-9)
    P = solve_continuous_are(
        [[0, 1], [9.81 * math.cos(0.7), -0.1 / 1.2]], [[0], [1 / 1.2]], np.diag([1, 0.1]), 0.1
    )
    assert_allclose(sdreml.solve_sdre(problem, [0.7, 0, *p]).P, P, rtol=1e-6)
    plain = ControlProblem.from_ode(lambda x, u: arm(x, u, p), equilibrium=[0.7, 0], **SETTING)
    for law in (lqr_controller, sdreml.sdre_controller):
        expected = law(plain)(X[:, :2])
        assert_allclose(
            [law(member)(X[:, :2]), law(problem)(X[:, :2], p)], [expected] * 2, atol=1e-5
        )


def test_optimal_labels_are_those_of_each_member():
    rows, V, costate = (
        part[::25] for part in make_dataset(TRACED, 60, labels="optimal", random_state=0)
    )
    assert rows.shape == (3, 4) and costate.shape == (3, 2)
    for row, value, slope in zip(rows, V, costate):
        solution = sdreml.solve_optimal(TRACED.at(row[2:]), row[:2], random_state=0)
        assert_allclose(
            [value, *slope], [solution.cost, *solution.costate[0]], rtol=3e-3, atol=1e-4
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: family(control_bounds=(-10, 10)),
            r"p = \[-?1\. ?, +1\.5\].*beyond control_bounds",
        ),
        (lambda: family(equilibrium=lambda p: [p[0], p[0] ** 2]), r"p = .*no equilibrium"),
        (lambda: family(equilibrium=lambda p: ([p[0], 0], 0)), r"p = .*given uₑ"),
        (lambda: family(equilibrium=lambda p: [3 * p[0], 0]), r"p = .*outside the domain"),
        (lambda: family(lambda x, u: x), r"rate\(x, u, p\)"),
        (
            lambda: ControlProblem.from_ode(
                lambda x, u, p: x + (p - 0.3) * u, 1, 1, (-1, 1), parameters=(-1, 1)
            ),
            r"p = \[0\.(3|299).*stabilisable",
        ),
        (lambda: TRACED.at([2, 1]), "outside the box"),
        (lambda: simulate(TRACED, None, [0, 0], 1), "has 2 parameters"),
        (lambda: simulate(TRACED, None, [0, 0], 2, parameters=lambda t: [t, 1]), "outside the box"),
        (lambda: evaluate(TRACED, lambda x: 0), r"controller\(x, p\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks like a step")
def test_invalid_families_and_parameters_are_rejected(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_steady_state_input_of_a_non_affine_model():
    problem = ControlProblem.from_ode(
        lambda x, u, p: np.tan(u) - x,
        1,
        1,
        (-4, 4),
        parameters=(-3, 3),
        equilibrium=lambda p: p,
        control_bounds=(-1.4, 1.4),
    )
    p = np.linspace(-3, 3, 7)[:, None]
    assert_allclose(lqr_controller(problem)(p, p), np.arctan(p), atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize("architecture", ["sdre", "optimal", "mlp"])
def test_every_back_end(target, architecture, tmp_path):
    model = trained(target, architecture)
    controller, expected = model.to_controller(self_contained=True), model.predict_control(X)
    assert controller.inputs == ("x", "p")
    sdreml.save(controller, tmp_path / "law")
    sdreml.save(model, tmp_path / "model")
    assert_array_equal(sdreml.load(tmp_path / "model", TRACED).predict_control(X), expected)
    session = onnxruntime.InferenceSession(sdreml.export_onnx(controller, tmp_path / "law.onnx"))

    def in_onnx(x, p):
        return session.run(["u"], {"x": np.float32(x), "p": np.float32(p)})[0]

    for law in (
        model.to_controller(),
        sdreml.load_controller(tmp_path / "law"),
        controller.compile(),
        in_onnx,
    ):
        assert_allclose(law(X[:, :2], X[:, 2:]), expected, atol=1e-4)
    assert (
        np.isnan(in_onnx([[0, 0]], [[1.1, 1]])).all()
        and np.isfinite(in_onnx([[0, 0]], [BOX[1]])).all()
    )
    assert_allclose(controller.to_control().output(0, [], X[0]), expected[0], atol=1e-6)
    header_path, source = sdreml.export_c(controller, tmp_path)
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c", source], cwd=tmp_path, check=True
    )
    header = header_path.read_text()
    assert "0.5 <= p[1] <= 1.5" in header and "(const float *x, const float *p, float *u)" in header
    if architecture != "mlp":
        assert_allclose(
            controller(STEADY_ROWS[:, :2], STEADY_ROWS[:, 2:]),
            steady_input(STEADY_ROWS[:, 2:]),
            atol=1e-9,
        )
    if architecture != "sdre":
        assert_allclose(
            model.predict_gradient(X), differences(model.predict, X, 1e-7)[..., :2], atol=1e-4
        )


def test_an_untraced_family_takes_its_steady_state_input_as_an_argument(tmp_path):
    model = trained("control", "sdre", UNTRACED)
    sdreml.save(model, tmp_path / "model")
    controller = sdreml.load_controller(tmp_path / "model", UNTRACED)
    assert controller.inputs == ("x", "p", "ue")
    assert_allclose(controller(X[:, :2], X[:, 2:]), model.predict_control(X), atol=1e-6)


@pytest.mark.parametrize(
    ("p", "message"), [(None, "needs p"), ([1], "p must have shape"), ([0, 2], "outside the box")]
)
def test_an_invalid_p_is_rejected(p, message):
    for controller in (trained("control", "sdre").to_controller(), lqr_controller(TRACED)):
        with pytest.raises(ValueError, match=message):
            controller([0, 0], p)


@pytest.mark.parametrize("architecture", ["auto", "mlp"])
def test_pipelines_and_tuning(architecture):
    data = make_dataset(TRACED, 200, random_state=0)
    model = REGRESSORS["value"](
        TRACED, architecture=architecture, width=16, epochs=5, random_state=0
    )
    pipeline = sdreml.make_gradient_pipeline(StandardScaler(), model)
    best = sdreml.tune(pipeline, *data, n_trials=1, scoring="control").best_estimator
    expected = TRACED.control_from_gradient(X, best.predict_gradient(X)).clip(-20, 20)
    assert_allclose(best.to_controller()(X[:, :2], X[:, 2:]), expected, atol=1e-6)
    if architecture == "mlp":
        assert_allclose(best.predict_gradient(X), differences(best.predict, X)[:, :2], atol=1e-6)
        with pytest.raises(ValueError, match="mix the states into the parameters"):
            sdreml.make_gradient_pipeline(PCA(), model).fit(*data)


def test_step_and_ramp_references():
    # Under u = p − x, a ramp of slope ½ is followed with a lag of ½.
    problem = ControlProblem.from_ode(
        lambda x, u, p: u, 1, 1, (-9, 9), parameters=(0, 8), equilibrium=lambda p: p
    )
    run = simulate(problem, lqr_controller(problem), [0], 16, parameters=lambda t: t / 2)
    assert run.set_point[-1] == 8 and run.x[-1] == pytest.approx(7.5, abs=1e-5)
    pulse = simulate(
        problem, lambda x, p: p - x, [0], 100, parameters=lambda t: 1.0 * (60 < t < 61)
    )
    assert pulse.x.max() == pytest.approx(1 - math.exp(-1), abs=1e-4)
    assert_array_equal(plotting.plot_trajectories(run).artists_[1].get_ydata(), run.set_point[:, 0])
    block = control.interconnect(
        [
            control.ss(0, 1, 1, 0, inputs=["u[0]"], outputs=["x[0]"]),
            trained("control", "sdre", problem).to_controller().to_control(),
        ],
        inplist=["p[0]"],
        outlist=["x[0]"],
    )
    assert np.ravel(control.input_output_response(block, np.linspace(0, 20, 9), 3).outputs)[
        -1
    ] == pytest.approx(3, abs=0.01)


@pytest.mark.slow
def test_evaluation_names_the_worst_p():
    problem = ControlProblem.from_ode(lambda x, u, p: p * x + u, 1, 1, (-1, 1), parameters=(0, 2))
    report = evaluate(
        problem, lambda x, p: 0.01 * p - 3 * x, n_samples=20, n_trajectories=4, random_state=0
    )
    assert report.parameters.shape == (4, 1) and report.starts.shape == (4, 1)
    assert (report.spectral_abscissa, report.worst_offset) == pytest.approx((-1, 0.02))
    assert report.worst_pole_parameters == 2 and report.worst_offset_parameters == 2
    assert report.baselines["lqr"].worst_optimal_cost_ratio == pytest.approx(1, abs=2e-4)
    assert "worst at p = [2.]" in str(report)


@pytest.mark.parametrize(
    "options",
    [
        {"Q": 1, "R": 1, "state_bounds": (1e-4, None)},
        {"cost": lambda x, u, p: (x[0] - p[0]) ** 2 + (p[0] - 1e-3) * (u[0] - p[0]) ** 2},
    ],
)
def test_an_error_names_only_the_p_that_fails(options):
    options = options | {"domain": (-2, 2), "parameters": (0, 1), "equilibrium": lambda p: p}
    with pytest.raises(ValueError, match=r"p = \[0\.\]") as raised:
        ControlProblem.from_ode(lambda x, u, p: u - x, **options)
    assert "0.5" not in str(raised.value)


@pytest.mark.parametrize("is_traced", [True, False])
def test_equilibrium_may_write_to_p(is_traced):
    def doubled(p):
        p *= 2
        return p if is_traced or p[0] < 1e9 else None

    problem = ControlProblem.from_ode(
        lambda x, u, p: u - p * x, 1, 1, (-3, 3), parameters=(0.5, 1), equilibrium=doubled
    )
    assert_array_equal(problem.parameters, [[0.5], [1]])
    assert_allclose(problem.at(0.6).equilibrium, [[1.2], [0.72]])
