"""
The paper's two tests
=====================

Repeat both tests of Albi, Bicego and Kalise with their settings, and draw their figures. The paper
is "Gradient-augmented Supervised Learning of Optimal Feedback Laws Using State-dependent Riccati
Equations". The figures need the ``plot`` extra.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sdreml import (
    FeedbackRegressor,
    ValueFunctionRegressor,
    lqr_controller,
    make_dataset,
    plotting,
    simulate,
    solve_sdre,
)
from sdreml.problems import allen_cahn, cucker_smale

TRAINING = {
    "architecture": "mlp",
    "optimizer": "lbfgs",
    "batch_size": 100,
    "validation_fraction": 0.2,
}
# For each test: the two networks, and the paper's (r², MSE) of each quantity.
CUCKER_SMALE = {
    "value": dict(n_layers=3, width=400, activation="relu", epochs=41, mu_value=0.1, mu_gradient=2),
    "feedback": dict(n_layers=2, width=400, activation="tanh", epochs=20),
    "paper": {
        "V_θ": (0.67236, 0.39829),
        "∇V_θ": (0.94921, 0.07906),
        "u_V": (0.92415, 56.2208),
        "u_θ": (0.96039, 29.3591),
    },
}
ALLEN_CAHN = {
    "value": dict(n_layers=3, width=500, activation="relu", epochs=71, mu_value=0.9, mu_gradient=7),
    "feedback": dict(n_layers=4, width=500, activation="relu", epochs=50),
    "paper": {
        "V_θ": (0.81681, 0.00024628),
        "∇V_θ": (0.87114, 0.00025852),
        "u_V": (0.91976, 0.012181),
        "u_θ": (0.85443, 0.022098),
    },
}


def labels(problem, X):
    solution = solve_sdre(problem, X)
    return solution.value, solution.gradient, solution.control, solution.control


def linear_law(problem, slope, X):
    """Return V, ∇V, u_V and u_θ for the linear model ∇V = x·slope."""
    gradient = X @ slope
    control = problem.control_from_gradient(X, gradient)
    return (gradient * X).sum(axis=1) / 2, gradient, control, control


def r2_and_mse(true, predicted):
    error = ((true - predicted) ** 2).sum()
    return 1 - error / ((true - true.mean(axis=0)) ** 2).sum(), error / len(true)


def run_test(problem, test, seed, small):
    """Train both networks, print their table, and return them."""
    X, y, grad_y = make_dataset(
        problem, 100 if small else 1000, sampling="halton", random_state=seed
    )
    common = {**TRAINING, "random_state": seed, **({"width": 16, "epochs": 5} if small else {})}
    value = ValueFunctionRegressor(problem, **test["value"] | common).fit(X, y, grad_y=grad_y)
    feedback = FeedbackRegressor(problem, **test["feedback"] | common)
    feedback.fit(X, problem.control_from_gradient(X, grad_y))

    size = 100 if small else 10_000, problem.n_states
    X_test = np.random.default_rng(1000 + seed).uniform(*problem.domain, size)
    network = value.predict(X_test), value.predict_gradient(X_test), value.predict_control(X_test)
    columns = [
        (*network, feedback.predict(X_test)),
        linear_law(problem, 2 * solve_sdre(problem, 0 * X[0]).P, X_test),
        linear_law(problem, np.linalg.lstsq(X, grad_y, rcond=None)[0], X_test),
    ]
    print(f"\n{problem.name}, seed {seed}: test r² (MSE)")
    print(
        " " * 4 + "".join(f"{t:>23}" for t in ("paper", "network", "LQR", "least-squares linear"))
    )
    for (name, paper), true, *found in zip(
        test["paper"].items(), labels(problem, X_test), *columns
    ):
        scores = [paper, *(r2_and_mse(true, predicted) for predicted in found)]
        cells = "".join(f"{r2:12.5f} ({mse:8.2e})" for r2, mse in scores)
        print(f"{name:4}{cells}  {'reached' if scores[1][0] >= paper[0] else 'MISSED'}", flush=True)
    return {"$u_\\theta$": feedback, "$u_V$": value}


def simulate_closed_loops(problem, controllers, x0):
    times = np.linspace(0, 10, 401)
    runs = {name: simulate(problem, law, x0, 10, t_eval=times) for name, law in controllers.items()}
    for name, run in runs.items():
        label = name.replace("$", "").replace("\\theta", "θ")
        size = abs(run.x[-1]).max()
        print(f"{label:>12}: {run.status}, cost {run.cost:.3f}, max |x| = {size:.3f} at the end")
    return runs


def draw_figures(flock, front, directory):
    import matplotlib.pyplot as plt

    def finish(figure, name, title):
        figure.suptitle(title)
        figure.savefig(directory / f"{name}.png", dpi=130)

    directory.mkdir(parents=True, exist_ok=True)
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for column, name in zip(axes.T, ("uncontrolled", "$u_\\theta$")):
        run = flock[name]
        for ax, part, label in zip(column, np.split(run.x, 2, axis=1), ("position", "velocity")):
            ax.plot(run.t, part, linewidth=0.9)
            ax.set(ylabel=label, xlabel="time", title=f"{label}, {name}")
    finish(figure, "cucker_smale_states", "Cucker–Smale: one line per agent")

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for ax, name in zip(axes, ("$u_\\theta$", "$u_V$")):
        ax.plot(flock[name].t, flock[name].u, linewidth=0.9)
        ax.set(xlabel="time", ylabel="control", title=name)
    finish(figure, "cucker_smale_controls", "Cucker–Smale: one line per agent")

    figure, axes = plt.subplots(1, 3, figsize=(13, 4.5), subplot_kw={"projection": "3d"})
    for ax, name in zip(axes, ("uncontrolled", "LQR", "$u_V$")):
        plotting.plot_space_time(front[name], limit=1.3, colorbar=False, ax=ax)
        ax.set(title=name, zlabel="state", zlim=(-0.7, 1.3))
        ax.locator_params(nbins=4)
        ax.xaxis.labelpad = ax.yaxis.labelpad = 8
    figure.subplots_adjust(left=0, right=0.96, wspace=0.1)
    finish(figure, "allen_cahn_states", "Allen–Cahn")

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, style in (("LQR", ":"), ("$u_\\theta$", "--"), ("$u_V$", "-")):
        ax.plot(front[name].t, front[name].u, style, label=f"{name}, cost {front[name].cost:.2f}")
    ax.set(xlabel="time", ylabel="control")
    ax.legend()
    finish(figure, "allen_cahn_controls", "Allen–Cahn")
    print(f"\nThe figures are in {directory}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0], help="the figures show the last seed"
    )
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="where to write")
    parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
    options = parser.parse_args()

    flock, front = cucker_smale(3 if options.small else 20), allen_cahn(8 if options.small else 51)
    nodes = np.linspace(0, 1, front.n_states)
    runs = []
    for problem, test, x0 in (
        (flock, CUCKER_SMALE, np.linspace(0, 0.4, flock.n_states)),
        (front, ALLEN_CAHN, 1 + (1 - nodes) * nodes),
    ):
        for seed in options.seeds:
            networks = run_test(problem, test, seed, options.small)
        print("\nClosed-loop trajectories from the paper's initial state:")
        laws = {"uncontrolled": None, "LQR": lqr_controller(problem), **networks}
        runs.append(simulate_closed_loops(problem, laws, x0))
    if find_spec("matplotlib"):
        draw_figures(*runs, options.figures)
    else:
        print('\nNo figures were drawn. They need the plot extra: pip install ".[plot]"')


if __name__ == "__main__":
    main()
