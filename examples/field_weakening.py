"""
A target out of reach
=====================

A motor's cost asks for a q current of 9.5 A and no d current, which the voltage cannot drive at
high speed. ``equilibrium="optimal"`` finds the nearest steady state for each speed. Above about
1,300 rad/s its d current falls steeply: field weakening.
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

RESISTANCE, INDUCTANCE, FLUX = 3.5, 0.0175, 0.17  # Ω, H, Wb
MAX_CURRENT, MAX_VOLTAGE = 10.0, 323.3


def motor(current, voltage, p):
    (d, q), speed = current, p[0]
    return [
        (voltage[0] - RESISTANCE * d) / INDUCTANCE + speed * q,
        (voltage[1] - RESISTANCE * q - FLUX * speed) / INDUCTANCE - speed * d,
    ]


def cost(current, voltage):
    return 8 * current[0] ** 2 + 200 * (current[1] - 9.5) ** 2 + 0.001 * voltage @ voltage


def limits(current, voltage):
    return [current @ current - MAX_CURRENT**2, voltage @ voltage - MAX_VOLTAGE**2]


problem = sdreml.ControlProblem.from_ode(
    motor,
    cost=cost,
    constraints=limits,
    n_controls=2,
    domain=([-10, -10], [10, 10]),
    parameters=([0], [2000]),
    equilibrium="optimal",
).sampled(125e-6)
result = sdreml.learn_controller(problem, timeout=0.1 if options.small else None, random_state=0)
print(result)

speeds = np.linspace(0, 2000, 9 if options.small else 81)
steady_currents = np.array([problem.at([speed]).equilibrium[0] for speed in speeds])
print(f"At 2,000 rad/s the best steady currents are {steady_currents[-1].round(2)} A.")

figure, (by_speed, plane) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
by_speed.plot(speeds, steady_currents, label=["d", "q"])
by_speed.set(xlabel="electrical speed, rad/s", ylabel="best steady current, A")
by_speed.legend()
plane.add_patch(plt.Circle((0, 0), MAX_CURRENT, fill=False, linewidth=0.8))
plane.plot(*steady_currents.T, "k:", label="best steady states")
for speed in (500, 1400, 1700, 2000):
    run = sdreml.simulate(problem, result.controller, [0, 0], 0.01, parameters=[speed])
    plane.plot(*run.x.T, marker="o", markevery=[-1], label=f"{speed} rad/s")
plane.set(xlabel="d current, A", ylabel="q current, A", aspect="equal")
plane.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
options.output.mkdir(exist_ok=True)
figure.savefig(options.output / "field_weakening.png", dpi=100)
