"""
Lane keeping with preview
=========================

A car keeps its lane through an S-bend. Its law sees the road's curvature two seconds ahead. The
steering can turn only so fast, so a law that does not see a bend coming leaves the lane.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sdreml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="stop learning after a few seconds")
parser.add_argument("--output", type=Path, default=Path("figures"), help="the figure's folder")
options = parser.parse_args()

SPEED, MASS, INERTIA = 20.0, 1500.0, 2500.0  # m/s, kg, kg m²
FRONT, REAR, C_FRONT, C_REAR = 1.2, 1.5, 8e4, 9e4  # m from the centre of mass, and N/rad
LANE, SAMPLE_TIME = 0.5, 0.05  # m to either side, and s


def car(x, steering_rate, p):
    (_, heading, side_speed, yaw_rate, steering), curvature = x, p[0]
    front = C_FRONT * (steering - np.arctan((side_speed + FRONT * yaw_rate) / SPEED))
    rear = -C_REAR * np.arctan((side_speed - REAR * yaw_rate) / SPEED)
    return [
        SPEED * np.sin(heading) + side_speed * np.cos(heading),
        yaw_rate - SPEED * curvature,
        (front + rear) / MASS - SPEED * yaw_rate,
        (FRONT * front - REAR * rear) / INERTIA,
        steering_rate[0],
    ]


problem = sdreml.ControlProblem.from_ode(
    car,
    Q=[1, 0, 0, 0, 0],
    R=5,
    domain=([-0.3, -0.02, -0.5, -0.2, -0.05], [0.3, 0.02, 0.5, 0.2, 0.05]),
    parameters=([-0.008], [0.008]),
    equilibrium=[0, None, None, None, None],
    control_bounds=(-0.2, 0.2),
    state_bounds=[(-LANE, LANE), *[(None, None)] * 4],
).sampled(SAMPLE_TIME, preview=40)
result = sdreml.learn_controller(problem, timeout=0.1 if options.small else None, random_state=0)
print(result)

road = np.repeat([0, 0.008, -0.008, 0], [50, 50, 50, 1])[:, None]
laws = {"with preview": result.controller, "without": lambda x, p: result.controller(x, p[0])}
figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5), layout="constrained")
for name, law in laws.items():
    run = sdreml.simulate(problem, law, np.zeros(5), 10, parameters=road)
    print(f"{name}: up to {np.abs(run.x[run.t < 7, 0]).max():.2f} m from the centre of the lane")
    axes[1].plot(run.t, run.x[:, 0], label=name)
    axes[2].plot(run.t, np.degrees(run.x[:, 4]))
axes[0].plot(run.t, 1e3 * run.parameters[:, 0], color="k")
axes[0].set(ylabel="curvature, 1/km")
axes[1].axhspan(-LANE, LANE, color="0.92", zorder=0)
axes[1].set(ylabel="lane offset, m", ylim=(-1.5, 1.5))
axes[1].legend(loc="upper left")
axes[2].set(ylabel="steering, °", xlabel="time, s", ylim=(-6, 6))
options.output.mkdir(exist_ok=True)
figure.savefig(options.output / "lane_keeping.png", dpi=100)
