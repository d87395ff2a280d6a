"""The code in the README, the manual, the docstrings and the examples runs, as it is written."""

import ast
import doctest
import re
import runpy
import shutil
import sys
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import sklearn

import sdreml

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: BLOCK.findall(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
# A pattern for what each script must print, and how many files it must write.
SCRIPTS = {
    "quickstart": (r"Converged[\s\S]*LQR violates x\[1\][\s\S]*Proved for .*% of the domain", 0),
    "reproduce_paper": (r"least-squares linear[\s\S]*LQR: finished, cost 0\.26", 4),
    "pipeline_cv": (r"control r² by fold: \[0\.9", 0),
    "optuna_study": (r"Pruning stopped \d", 0),
    "pendulum": (r"finished at 150\.0", 0),
    "deploy": (r"in simulate: cost (\d+\.\d\d).*\s+C, around SciPy: cost \1", 5),
    "figures": (r"overview\.png", 6),
    "benchmarks/accuracy": (r"\| FeedbackRegressor \| \d+ \| 0\.9\d+ \| 100% \| [01]\.", 0),
    "benchmarks/gradient_gain": (r"\| cucker_smale \| 30 \|( -?\d+\.\d+ \|){3} 0\.9\d+ \|", 0),
    "benchmarks/optimal_solver": (r"\| van_der_pol \| 2/2 \|", 0),
    "benchmarks/constrained_solver": (
        r"\| motor \| 2/2 \|[\s\S]*\| 0\.001 \| [\d.]+ \| \d{4} \|",
        0,
    ),
    "benchmarks/kernels": (r"\| cart_pole \| \d\.\d\d \|", 0),
    "benchmarks/optimal_laws": (r"\| van_der_pol \| \d+ \| [\d,]+ \| 2/2 \| [1-3]\.\d+, ", 0),
    "benchmarks/compiled": (r"\| allen_cahn \| 1\.\d+, [\s\S]*\| cucker_smale \| 1\.0", 0),
    "obstacle": (r"LQR: 10 of 12 hit the post", 1),
    "benchmarks/constraints": (r"\| Van der Pol \| \d+ \| no \| 4/4 \| 0\.00% \| 1\.\d+, ", 0),
    "benchmarks/learner_rules": (r"\| no small network first \| 0 \| \d+ \| 4/4 \| 0\.00% \|", 0),
    "benchmarks/against_do_mpc": (r"do-mpc, online \| 1\.0", 0),
    "benchmarks/sampled": (r"discrete-time model \| 0, 0 \| 2/2 \|.* \| (1\.000|0\.999)\d+, ", 0),
    "benchmarks/proofs": (r"no control \| \d+ \| [\d.]+% of the true region", 0),
    "field_weakening": (r"steady currents are \[-6\.43  7\.66\]", 1),
    "benchmarks/economic": (
        r"\| heater \| \d+ \| no \| 2/2 \|.* \| [+-]0\.0\d+%, [+-]0\.0\d+%, from 2",
        0,
    ),
    "lane_keeping": (r"with preview: up to 0\.0\d m[\s\S]*without: up to [1-9]", 1),
    "benchmarks/preview": (r"\| arm \| \d+ \| no \| 1\.\d+ \| 0\.0\d% \|[\s\S]*\| 2 \| \d+ \|", 0),
    "arm": (r"learned: ends [+-]0\.00\d+ rad", 1),
}
# The calls whose docstrings must have Examples and See Also.
MAIN_CALLS = [
    "ControlProblem.from_ode",
    "ControlProblem.sampled",
    "FeedbackRegressor",
    "ValueFunctionRegressor",
    "certify",
    "evaluate",
    "export_c",
    "learn_controller",
    "lqr_controller",
    "make_dataset",
    "make_gradient_pipeline",
    "save",
    "simulate",
    "solve_care",
    "solve_optimal",
    "tune",
]
NEEDS_COMPILER = {"tutorial-plant.md", "deploy", "benchmarks/compiled", "benchmarks/against_do_mpc"}


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sklearn.config_context():
        yield
    plt.close("all")


def skip_without_tools(name):
    if name in NEEDS_COMPILER and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    if name == "benchmarks/against_do_mpc" and not find_spec("do_mpc"):
        pytest.skip("needs the compare extra")


def check_the_papers_tutorial(names):
    scores = [
        names["control_r2_scorer"](names[model], *names["test"]) for model in ("plain", "best")
    ]
    assert scores[0] < scores[1] and abs(names["run"].x[-1]).max() < 0.1


def check_the_plants_tutorial(names):
    assert names["result"].converged and names["certificate"].level > 0
    assert names["runs"]["learned"].cost < 0.995 * names["runs"]["LQR"].cost
    assert names["difference"].max() < 1e-3


CLAIMS = {
    "tutorial-paper.md": check_the_papers_tutorial,
    "tutorial-plant.md": check_the_plants_tutorial,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_page(page):
    skip_without_tools(page)
    names = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    if page in CLAIMS:
        CLAIMS[page](names)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN_CALLS)
def test_docstring(name):
    text = attrgetter(name)(sdreml).__doc__
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    n_failed, n_run = doctest.DocTestRunner().run(examples)
    assert n_run and not n_failed and "See Also" in text


@pytest.mark.slow
def test_troubleshooting_quotes_real_messages():
    texts = [
        node.value
        for path in ROOT.glob("sdreml/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    quotes = re.findall(r"^\| `([^`]+)` \|", page, re.MULTILINE)
    assert quotes and not [quote for quote in quotes if not any(quote in text for text in texts)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name, tmp_path, monkeypatch, capsys):
    skip_without_tools(name)
    path, (expected, n_files) = ROOT / "examples" / f"{name}.py", SCRIPTS[name]
    monkeypatch.setattr(sys, "argv", [str(path), "--small"])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(expected, printed), printed
    assert len(list(tmp_path.glob("*/*"))) == n_files


def test_every_script_is_run():
    found = {path.relative_to(ROOT / "examples") for path in ROOT.glob("examples/**/[!_]*.py")}
    assert found == {Path(f"{name}.py") for name in SCRIPTS}
