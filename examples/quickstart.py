"""From a model to a checked controller, on a spring that pushes harder than LQR can pull."""

import argparse
from pathlib import Path

from sdreml import ControlProblem, learn_controller, lqr_controller, plotting, simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="stop learning after a few seconds")
parser.add_argument("--figure", type=Path, help="draw both laws' starts here; needs matplotlib")
options = parser.parse_args()


def runaway(x, u):
    position, speed = x
    return [speed, position**3 + u[0]]


problem = ControlProblem.from_ode(runaway, Q=1, R=1, domain=(-2, 2), control_bounds=(-20, 20))
result = learn_controller(
    problem, timeout=3 if options.small else None, random_state=0, verbose=True
)
print(result)

laws = {"LQR": lqr_controller(problem), "learned": result.controller}
print("\nFrom x = (1.5, 0):")
for name, law in laws.items():
    run = simulate(problem, law, [1.5, 0], 10)
    print(f"{name:>8}: {run.status}, at a cost of {run.cost:.4g}")

if options.figure:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, (name, law) in zip(axes, laws.items()):
        display = plotting.plot_cost_slice(problem, law, ax=ax, random_state=0)
        display.artists_[0].set_clim(1, 1.5)
        ax.set_title(name, loc="left")
        ax.set(xlabel="position", ylabel="speed")
    figure.savefig(options.figure, dpi=100)
