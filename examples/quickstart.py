"""Learn a feedback law for the 51-state Allen–Cahn equation, and check its closed loop."""

import argparse

import numpy as np

from sdreml import ValueFunctionRegressor, evaluate, lqr_controller, make_dataset, simulate
from sdreml.problems import allen_cahn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run on a coarse grid")
small = parser.parse_args().small

problem = allen_cahn(8 if small else 51)
X, y, grad_y = make_dataset(problem, 100 if small else 2000, random_state=0, verbose=True)
model = ValueFunctionRegressor(problem=problem, random_state=0, verbose=True)
model.fit(X, y, grad_y=grad_y)

print(evaluate(problem, model, n_trajectories=3 if small else 20, random_state=0, verbose=True))

controller = model.to_controller()
nodes = np.linspace(0, 1, problem.n_states)
print("\nFrom x(ξ) = 1 + (1 − ξ)ξ to t = 10:")
for name, law in {
    "no control": None,
    "LQR": lqr_controller(problem),
    "learned": controller,
}.items():
    run = simulate(problem, law, 1 + (1 - nodes) * nodes, 10)
    print(f"{name:>10}: {run.status}, cost {run.cost:.3f}, max |x| = {abs(run.x[-1]).max():.1e}")
