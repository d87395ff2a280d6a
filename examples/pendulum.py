"""
SDRE at a set-point
===================

Learn a controller that holds a pendulum at a tilt under a torque limit, from its drift f(x).
"""

import argparse
import math

from sdreml import ControlProblem, FeedbackRegressor, evaluate, make_dataset, simulate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
small = parser.parse_args().small

MASS, LENGTH, FRICTION, GRAVITY = 1.0, 0.5, 0.05, 9.81
INERTIA = MASS * LENGTH**2
TILT = math.radians(150)  # from hanging down: 30° short of upright


def f(x):
    angle, rate = x
    return [rate, -(MASS * GRAVITY * LENGTH * math.sin(angle) + FRICTION * rate) / INERTIA]


problem = ControlProblem.from_dynamics(
    f,
    B=[0, 1 / INERTIA],
    Q=[[10, 0], [0, 1]],
    R=1,
    domain=([TILT - 1.5, -3], [TILT + 1.5, 3]),
    equilibrium=[TILT, 0],
    control_bounds=(-5.5, 5.5),
)
print(f"Holding the tilt takes {problem.equilibrium[1][0]:.3f} N m, of the 5.5 N m allowed.\n")

X, u, gains = make_dataset(problem, 100 if small else 1000, target="control", random_state=0)
model = FeedbackRegressor(problem, epochs=20 if small else "auto", random_state=0)
model.fit(X, u, grad_y=gains)
print(evaluate(problem, model, n_trajectories=3 if small else 50, random_state=0))

run = simulate(problem, model, [math.radians(70), 0], 5, sample_time=0.01)
print(
    f"\nFrom 70°, sampled at 100 Hz: {run.status} at {math.degrees(run.x[-1, 0]):.2f}°, "
    f"with torques from {run.u.min():.2f} to {run.u.max():.2f} N m."
)
