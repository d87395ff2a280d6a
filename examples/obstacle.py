"""
Obstacle avoidance
==================

Steer a puck to the origin round a post. LQR goes through the post.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sdreml import ControlProblem, learn_controller, lqr_controller, simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("figures"), help="where to write")
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
POST, RADIUS = np.array([1, 0.2]), 0.5

problem = ControlProblem.from_ode(
    lambda x, u: [*x[2:], *(u - 0.2 * x[2:])],
    Q=[1, 1, 0.1, 0.1],
    R=[0.3, 0.3],
    domain=([-1, -1.5, -0.5, -0.5], [3, 1.5, 0.5, 0.5]),
    control_bounds=(-2, 2),
    constraints=lambda x, u: RADIUS**2 - np.sum((x[:2] - POST) ** 2),
).sampled(0.05)
result = learn_controller(problem, timeout=0.1 if options.small else None, random_state=0)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
for ax, (name, law) in zip(
    axes, {"LQR": lqr_controller(problem), "learned": result.controller}.items()
):
    runs = [simulate(problem, law, [2.4, y, 0, 0], 10) for y in np.linspace(-1.5, 1.5, 12)]
    for run in runs:
        ax.plot(*run.x[:, :2].T, color="C3" if run.violations.any() else "C0", linewidth=1)
    n_hits = sum(run.violations.any() for run in runs)
    ax.add_patch(plt.Circle(POST, RADIUS, color="0.8"))
    ax.set(title=f"{name}: {n_hits} of {len(runs)} hit the post", aspect="equal", xlabel="x[0]")
    print(ax.get_title())
axes[0].set_ylabel("x[1]")
figure.savefig(options.out / "obstacle.png", dpi=110)
