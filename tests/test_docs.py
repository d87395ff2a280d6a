"""The code in the README, the docs and the examples runs."""

import re
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import sklearn

from sdreml.learning import _learn
from sdreml.proof import _certify

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: BLOCK.findall(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
# A pattern for what each script must print, and how many files it must write.
NEAR_ONE = r"(0\.99\d+|1\.00\d+)"
SCRIPTS = {
    "quickstart": (r"Converged[\s\S]*LQR violates x\[1\][\s\S]*Proved for .*% of the domain", 0),
    "reproduce_paper": (r"least-squares linear[\s\S]*LQR: finished, cost 0\.26", 4),
    "pipeline_cv": (r"control r² by fold: \[0\.9", 0),
    "optuna_study": (r"Pruning stopped \d", 0),
    "pendulum": (r"finished at 150\.0", 0),
    "deploy": (r"in simulate: cost (\d+\.\d\d).*\s+C, around SciPy: cost \1", 5),
    "figures": (r"overview\.png", 6),
    "benchmarks/accuracy": (r"\| FeedbackRegressor \| 1\.0", 0),
    "benchmarks/all_problems": (r"\| SDRE \| 1\.0", 0),
    "benchmarks/gradient_gain": (r"\| cucker_smale \| 30 \|( -?\d+\.\d+ \|){3} 0\.9\d+ \|", 0),
    "benchmarks/latency": (r"FeedbackRegressor, NumPy \| [1-9]", 0),
    "benchmarks/optimal_solver": (r"\| van_der_pol \| 2/2 \|", 0),
    "benchmarks/constrained_solver": (
        r"\| motor \| 2/2 \|[\s\S]*\| 0\.001 \| [\d.]+ \| \d{4} \|",
        0,
    ),
    "benchmarks/kernels": (r"\| cart_pole \| \d\.\d\d \|", 0),
    "benchmarks/optimal_laws": (r"\| van_der_pol \| \d+ \| [\d,]+ \| 2/2 \| [1-3]\.\d+, ", 0),
    "benchmarks/own_models": (r"\| car, against IPOPT \| \d+ \| 2/2 \| 1\.0", 0),
    "benchmarks/compiled": (r"\| allen_cahn \| 1\.\d+, [\s\S]*\| cucker_smale \| 1\.0", 0),
    "benchmarks/rough_models": (r"\| table \| 2/2 \| \d/2 \| 2; 2 of 2 \|", 0),
    "benchmarks/torch_plant": (r"\| plant \| seconds", 0),
    "constraints": (r"LQR: 10 of 12 hit the post", 1),
    "benchmarks/constraints": (r"\| Van der Pol \| \d+ \| no \| 4/4 \| 0\.00% \| 1\.\d+, ", 0),
    "benchmarks/learner_rules": (r"\| no small network first \| \d+ \| 4/4 \| 0\.00% \|", 0),
    "benchmarks/against_do_mpc": (r"Install it with|do-mpc, online \| 1\.0", 0),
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
    "benchmarks/families": (rf"\| arm \| \d+ \| (\d+)/\1 \| -\d.* \| {NEAR_ONE}, ", 0),
    "benchmarks/riccati_speed": (r"\| random \| 3 \|.* \de-1\d \|", 0),
    "benchmarks/scaling": (r"\| True \|", 0),
}


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sklearn.config_context():
        yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")
@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_page(page, monkeypatch):
    # The minimum number of rounds is enough to show that a page's code runs.
    monkeypatch.setattr(_learn, "OPTIONS", replace(_learn.OPTIONS, max_rounds=1))
    monkeypatch.setattr(_certify, "_PATIENCE", 0)
    namespace = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name, tmp_path, monkeypatch, capsys):
    if name in ("deploy", "benchmarks/compiled") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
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
