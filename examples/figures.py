"""
The plots, on a PDE
===================

Draw the plots of ``sdreml.plotting`` for a default model of the Allen–Cahn equation.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sdreml import (
    ValueFunctionRegressor,
    evaluate,
    lqr_controller,
    make_dataset,
    plotting,
    sdre_controller,
    simulate,
    solve_sdre,
)
from sdreml.problems import allen_cahn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figures", type=Path, default=Path("figures"), help="where to write")
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
options = parser.parse_args()
options.figures.mkdir(parents=True, exist_ok=True)

problem = allen_cahn(8 if options.small else 51)
data = make_dataset(problem, 100 if options.small else 2000, random_state=0)
model = ValueFunctionRegressor(problem, epochs=5 if options.small else "auto", random_state=0)
model.fit(*data)

nodes, times = np.linspace(0, 1, problem.n_states), np.linspace(0, 10, 201)
laws = {"no control": None, "LQR": lqr_controller(problem), "SDRE": sdre_controller(problem)}
runs = {
    name: simulate(problem, law, 1 + (1 - nodes) * nodes, 10, t_eval=times)
    for name, law in {**laws, "learned": model}.items()
}
overview, axes = plt.subplots(1, 4, figsize=(11, 2.7), sharey=True, layout="constrained")
for ax, (name, run) in zip(axes, runs.items()):
    plotting.plot_space_time(run, limit=1.25, colorbar=name == "learned", ax=ax)
    ax.set_title(f"{name}: cost {run.cost:.2f}")
    ax.label_outer()

X_test = np.random.default_rng(1).uniform(*problem.domain, (500, problem.n_states))
report = evaluate(problem, model, n_trajectories=3 if options.small else 50, random_state=0)
displays = {
    "trajectories": plotting.plot_trajectories({name: runs[name] for name in ("LQR", "learned")}),
    "predictions": plotting.plot_predictions(
        solve_sdre(problem, X_test).value, model.predict(X_test)
    ),
    "history": plotting.plot_history(model),
    "slice": plotting.plot_slice(problem, model, states=(3, problem.n_states * 3 // 4)),
    "cost_ratios": plotting.plot_cost_ratios(report, relative_to="optimum"),
}
for name, figure in {"overview": overview, **{k: d.figure_ for k, d in displays.items()}}.items():
    figure.savefig(options.figures / f"{name}.png", dpi=110)
    print(f"Wrote {options.figures / name}.png")
