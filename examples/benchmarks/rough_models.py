"""Lookup tables, tyres and a rotary pendulum: optimal trajectories, learned laws and timeouts."""

import time
import warnings

import _rough
import casadi as ca
import numpy as np
from _common import begin, closed_loop_costs, header, median_and_worst, row, timed, uniform_states
from _ipopt import Reference
from scipy.interpolate import interp1d

from sdreml import learn_controller, lqr_controller, solve_optimal

IN_CASADI = {
    "table": lambda x, u: _rough.table(x, u, lambda v, *table: ca.pw_lin(v, *map(ca.DM, table))),
    "tyres": lambda x, u: _rough.car(x, u, ca),
    "weak input": _rough.weak,
}
HORIZONS = {"table": 8, "tyres": 6, "weak input": 20}
LOOKUP = interp1d(_rough.KNOTS, np.tanh(_rough.KNOTS), fill_value="extrapolate")


def untraced_table(x, u):
    return _rough.table(x, u, lambda v, *_: LOOKUP(v))


def slow_car(x, u):
    """The car model, slowed to 0.8 ms per call, with a branch that prevents tracing."""
    until = time.perf_counter() + 8e-4
    while x[0] < 1e9 and time.perf_counter() < until:
        pass
    return _rough.car(x, u)


def ipopt_costs(name, initial_states):
    if name not in IN_CASADI:
        return np.full(len(initial_states), np.nan)
    _, Q, R, _, limit, _ = _rough.MODELS[name]
    reference = Reference(
        lambda x, u: ca.vertcat(*IN_CASADI[name](x, u)),
        np.diag(Q),
        R,
        limit,
        horizon=HORIZONS[name],
        intervals=50,
        stretch=10,
    )
    return np.array([reference.solve(x0).cost for x0 in initial_states])


def main():
    small = begin(__doc__)
    names, best = list(_rough.MODELS)[: 1 if small else None], {}
    header(
        "model",
        "found, of those LQR stabilises",
        "converged",
        "within 2 %; 0.2 %",
        "worst cost ratio",
    )
    for name in names:
        problem = _rough.problem(name)
        initial_states = uniform_states(problem, 2 if small else 50)
        solution = solve_optimal(problem, initial_states, on_failure="nan", random_state=0)
        lqr = closed_loop_costs(
            problem, lqr_controller(problem), initial_states, 30, max_steps=5000
        )
        others = np.fmin(ipopt_costs(name, initial_states), lqr)
        ratios = (solution.cost / others)[np.isfinite(others)]
        best[name] = np.fmin(others, solution.cost)
        row(
            name,
            f"{solution.found[lqr < np.inf].sum()}/{(lqr < np.inf).sum()}",
            f"{solution.converged.sum()}/{solution.found.sum()}",
            f"{(ratios <= 1.02).sum()}; {(ratios <= 1.002).sum()} of {len(ratios)}",
            f"{ratios.max():.4f}",
        )
    if small:
        return

    header("model", "learn_controller, s", "cost ratio: median, worst")
    for name in ("table", "tyres"):
        problem = _rough.problem(name)
        result, seconds = timed(learn_controller, problem, random_state=0)
        costs = closed_loop_costs(problem, result.controller, uniform_states(problem, 50), 30)
        row(name, f"{seconds:.0f}", median_and_worst(costs / best[name]))

    header("model", "timeout, s", "elapsed, s", "initial states in the report")
    for name, problem, timeout in [
        ("the table, untraced", _rough.problem("table", untraced_table), 10),
        ("tyres, at 0.8 ms per call", _rough.problem("tyres", slow_car), 10),
        ("rotary pendulum", _rough.problem("rotary pendulum"), 30),
    ]:
        result, seconds = timed(learn_controller, problem, timeout=timeout, random_state=0)
        row(name, timeout, f"{seconds:.1f}", len(result.evaluation.starts))


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged")  # the output counts these cases
        main()
