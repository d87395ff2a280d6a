"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import sklearn

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: BLOCK.findall(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
# What each script must print, and how many files it must write.
SCRIPTS = {
    "quickstart": ("learned: finished", 0),
    "reproduce_paper": ("least-squares linear", 4),
    "pipeline_cv": ("control r² by fold", 0),
    "optuna_study": ("Pruning stopped", 0),
    "pendulum": ("finished at 150.0", 0),
    "deploy": ("C: finished", 5),
    "figures": ("overview.png", 6),
    "benchmarks/accuracy": ("| FeedbackRegressor | 1.0", 0),
    "benchmarks/all_problems": ("| SDRE | 1.0", 0),
    "benchmarks/gradient_gain": ("| allen_cahn | 30 |", 0),
    "benchmarks/latency": ("FeedbackRegressor, NumPy", 0),
    "benchmarks/optimal_solver": ("| van_der_pol | 2/2 |", 0),
    "benchmarks/optimal_laws": ("| van_der_pol |", 0),
    "benchmarks/own_models": ("| car, against IPOPT |", 0),
    "benchmarks/compiled": ("| cucker_smale |", 0),
    "arm": ("learned: ends", 1),
    "benchmarks/families": ("| arm |", 0),
    "benchmarks/riccati_speed": ("| random | 3 |", 0),
    "benchmarks/scaling": ("| True |", 0),
}


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sklearn.config_context():
        yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name, tmp_path, monkeypatch, capsys):
    if name in ("deploy", "benchmarks/compiled") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path, (expected, n_files) = ROOT / "examples" / f"{name}.py", SCRIPTS[name]
    monkeypatch.setattr(sys, "argv", [str(path), "--small"])
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    assert expected in capsys.readouterr().out
    assert len(list(tmp_path.glob("*/*"))) == n_files


def test_every_script_is_run():
    found = {path.relative_to(ROOT / "examples") for path in ROOT.glob("examples/**/[!_]*.py")}
    assert found == {Path(f"{name}.py") for name in SCRIPTS}
