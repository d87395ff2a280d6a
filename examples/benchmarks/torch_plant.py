"""Compare a neural-network plant model (2 × 64 units) with the traced formula it is fitted to."""

import numpy as np
import torch
from _common import begin, header, row, timed

from sdreml import ControlProblem, learn_controller


def formula(x, u):
    return [x[1], 2 * np.sin(x[0]) - 0.3 * x[1] + u[0] + 0.2 * x[0] * u[0]]


def fitted_network(n_steps):
    torch.manual_seed(0)
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    network = torch.nn.Sequential(linear(3, 64), tanh(), linear(64, 64), tanh(), linear(64, 2))
    rows = np.random.default_rng(0).uniform([-3, -4, -8], [3, 4, 8], (512, 3))
    rates = np.transpose(formula(rows.T[:2], rows.T[2:]))
    rows, rates = torch.tensor(np.float32(rows)), torch.tensor(np.float32(rates))
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=n_steps)
    for _ in range(n_steps):
        optimizer.zero_grad()
        ((network(rows) - rates) ** 2).mean().backward()
        optimizer.step()
        schedule.step()
    return network


def main():
    small = begin(__doc__)
    header("plant", "seconds", "stabilised", "cost ratio: median, worst")
    for name, rate in {"traced": formula, "module": fitted_network(100 if small else 2000)}.items():
        problem = ControlProblem.from_ode(
            rate, [1, 1], 1, (-2, 2), control_bounds=(-8, 8), equilibrium=[0, None]
        )
        if not small:
            result, seconds = timed(learn_controller, problem, random_state=0)
            report = result.evaluation
            costs = f"{report.optimal_cost_ratio:.5f}, {report.worst_optimal_cost_ratio:.4f}"
            row(name, f"{seconds:.0f}", f"{report.stabilized_fraction:.0%}", costs)


if __name__ == "__main__":
    main()
