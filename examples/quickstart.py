"""
A speed limit, learned and proved
=================================

Learn a controller for an unstable spring with a speed limit, and prove a region of attraction.
"""

import argparse
from pathlib import Path

import sdreml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="accept a rough law and a short proof")
parser.add_argument(
    "--figure",
    type=Path,
    help="plot the closed-loop trajectories and the proved region to this file; needs matplotlib",
)
options = parser.parse_args()


def runaway(x, u):
    position, speed = x
    return [speed, position**3 + u[0]]


problem = sdreml.ControlProblem.from_ode(
    runaway,
    Q=[4, 1],
    R=1,
    domain=([-1.8, -0.9], [1.8, 0.9]),
    control_bounds=(-15, 15),
    state_bounds=[(None, None), (-1, 1)],
)
result = sdreml.learn_controller(
    problem, tolerance=0.1 if options.small else 0.003, random_state=0, verbose=True
)
print(result)
certificate = sdreml.certify(
    problem, result.controller, random_state=0, **({"timeout": 1} if options.small else {})
)
print(f"\n{certificate}")

if options.figure:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.3), sharex=True, sharey=True, layout="constrained"
    )
    sdreml.plotting.plot_certificate(certificate, ax=axes[1])
    axes[1].set_title(f"learned, and {axes[1].get_title()}")
    axes[0].set(title="LQR", ylabel="speed", xlim=(-2.25, 2.25), ylim=(-1.3, 1.3))
    initial_states = [
        [sign * x, sign * v] for x in (0.9, 1.35, 1.8) for v in (-0.8, 0.8) for sign in (-1, 1)
    ]
    for ax, law in zip(axes, (sdreml.lqr_controller(problem), result.controller)):
        for x0 in initial_states:
            run = sdreml.simulate(problem, law, x0, 8)
            ax.plot(*run.x.T, color="C3" if run.violations.any() else "C0", linewidth=1)
        for limit in (-1, 1):
            ax.axhline(limit, color="k", linewidth=0.8)
        ax.set(xlabel="position")
    axes[1].set_ylabel("")
    figure.savefig(options.figure, dpi=100)
