"""The layers import one way, and the public names are the promised ones."""

import ast
import graphlib
import importlib
import inspect
import pickle
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from systems import fitted, linear

import sdreml

ROOT = Path(sdreml.__file__).parent
LAYERS = [
    "exceptions",
    "_utils",
    "_graph",
    "riccati",
    "_system",
    "problems",
    "sdre",
    "runtime",
    "_loops",
]
LAYERS += [
    "optimal",
    "datasets",
    "closed_loop",
    "estimators",
    "metrics",
    "pipeline",
    "proof",
    "_persistence",
]
LAYERS += ["tuning", "learning", "plotting"]
# The first layer that may import each heavy library.
HEAVY = dict.fromkeys(["torch", "skorch", "sklearn"], "estimators") | {"optuna": "tuning"}
PUBLIC = {
    "sdreml": """ControlProblem Controller Evaluation FeedbackRegressor GradientPipeline
        OptimalSolution RiccatiError SDRESolution Trajectory TuningResult ValueFunctionRegressor
        evaluate export_c export_onnx load load_controller lqr_controller make_allen_cahn
        make_cucker_smale make_dataset make_gradient_pipeline make_objective problems save
        sdre_controller simulate solve_care solve_optimal solve_sdre tune
        LearningResult learn_controller Certificate certify ControllerStatus SoftConstraint""",
    "sdreml.problems": """ControlProblem allen_cahn burgers cart_pole cubic_oscillator cucker_smale
        pendulum rigid_body van_der_pol""",
    "sdreml.estimators": "FeedbackRegressor GradientAugmentedLoss ValueFunctionRegressor",
    "sdreml.exceptions": """ApproximationWarning LabelWarning LooksDiscreteWarning NoOptimumError
        NotConvergedWarning OnlyLQRWarning ResampledWarning RiccatiError""",
    "sdreml.metrics": "control_r2_scorer gradient_r2_scorer",
    "sdreml.plotting": """Display plot_cost_ratios plot_cost_slice plot_history plot_predictions
        plot_certificate plot_slice plot_space_time plot_trajectories""",
}


def imports_of(path):
    package = path.relative_to(ROOT.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.slow
def test_imports_run_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        rank = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for name in imports_of(path):
            needed = name[1] if name[0] == "sdreml" else HEAVY.get(name[0], LAYERS[0])
            assert LAYERS.index(needed) <= rank, f"{path} imports {'.'.join(name)}"


def test_no_modules_import_each_other_in_a_circle():
    def name_of(path):
        return tuple(
            part
            for part in path.relative_to(ROOT.parent).with_suffix("").parts
            if part != "__init__"
        )

    paths = {name_of(path): path for path in ROOT.rglob("*.py")}
    sorter = graphlib.TopologicalSorter(dict.fromkeys(paths, ()))
    for module, path in paths.items():
        for name in map(tuple, imports_of(path)):
            # The last part of an imported name is a module, or a member of one.
            sorter.add(module, name if name in paths else name[:-1])
    assert set(paths) <= set(sorter.static_order())


def test_the_architecture_page_lists_the_modules_that_pick_by_timing():
    classes = "ContinuousTime|Sampling|ZeroOrderHold|DiscreteTime"
    picks = re.compile(rf"timing\.is_sampled|isinstance\(.*\b({classes})\b|@singledispatch")
    found = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.rglob("*.py")
        if picks.search(path.read_text(encoding="utf-8"))
    }
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.split("| module | what it picks |")[1].split("\n\n")[0]
    assert found == set(re.findall(r"`([\w/]+\.py)`", table))


def test_the_trusted_part_of_the_proof_imports_no_other_part():
    paths = list((ROOT / "proof" / "_trusted").glob("*.py"))
    imported = {name[2] for path in paths for name in imports_of(path) if name[1:2] == ["proof"]}
    assert imported == {"_trusted"}


def test_each_class_name_means_one_thing():
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py"))
    counts = Counter(re.findall(r"^class (\w+)", sources, re.MULTILINE))
    assert len(counts) > 100 and [name for name, count in counts.items() if count > 1] == []


def test_every_warning_class_is_public():
    pattern = re.compile(r"^class (\w+)\(.*Warning", re.MULTILINE)
    for path in set(ROOT.rglob("*.py")) - {ROOT / "exceptions.py"}:
        assert not pattern.findall(path.read_text(encoding="utf-8")), path


def test_public_exceptions_catch_what_is_raised():
    problem = sdreml.ControlProblem(0, 1, 1, 1, (-1, 1), state_bounds=(-0.5, 0.5))
    with pytest.raises(sdreml.exceptions.NoOptimumError) as raised:
        sdreml.solve_optimal(problem, [[0.9]])
    assert pickle.loads(pickle.dumps(raised.value)).indices == [0]
    with pytest.warns(sdreml.exceptions.ApproximationWarning):
        sdreml.make_dataset(problem, 5)
    assert sdreml.RiccatiError is sdreml.exceptions.RiccatiError


@pytest.mark.slow
def test_heavy_libraries_wait_for_their_first_use():
    code = (
        "import sys, sdreml; sdreml.make_allen_cahn(5, n_nodes=3)\n"
        "heavy = {'torch', 'skorch', 'sklearn', 'optuna', 'matplotlib', 'control', 'onnx'}\n"
        "print(*heavy & set(sys.modules), 'tune' in dir(sdreml), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b"True"


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(inspect.getdoc(getattr(module, item)) for item in module.__all__)


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", lambda model: sdreml.plotting.plot_history(model)),
        ("control", "control", lambda model: model.to_controller().to_control()),
        ("onnx", "onnx", lambda model: sdreml.export_onnx(model, "unwritten.onnx")),
    ],
)
def test_missing_extra_is_named(module, extra, use, monkeypatch):
    model = fitted(linear(), "value")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"sdreml\[{extra}\]"):
        use(model)
