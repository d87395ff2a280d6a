"""A reference by multiple shooting, for IPOPT or fatrop. It shares no code with sdreml."""

import time

import casadi as ca
import numpy as np
from _ipopt import Result
from scipy.linalg import solve_discrete_are

OPTIONS = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300, "tol": 1e-7}},
    "fatrop": {
        "fatrop": {"print_level": 0, "max_iter": 300, "tol": 1e-7},
        "structure_detection": "auto",
    },
}


class Shooting:
    """Hold each input over its step, integrate by RK4, and end with LQR's cost-to-go.

    `case` has the arguments of a ControlProblem, with diagonal Q and R. Constraints are enforced
    after each of the `n_substeps` of a step. With a `move_weight`, the state ends with the last
    input.
    """

    def __init__(self, case, steps, n_substeps, solver="ipopt"):
        self.n, self.m, self.steps = len(case.Q), len(case.R), np.asarray(steps, float)
        self.set_point = np.array(getattr(case, "equilibrium", np.zeros(self.n)), float)
        self.move_weight = getattr(case, "move_weight", None)
        n_parameters = len(case.parameters[0]) if getattr(case, "parameters", None) else 0
        x, u, p = ca.SX.sym("x", self.n), ca.SX.sym("u", self.m), ca.SX.sym("p", n_parameters)
        rate = ca.vertcat(*case.rate(x, u, *[p] * bool(n_parameters)))
        self.rate = ca.Function("rate", [x, u, p], [rate])
        self.by_input = ca.Function("by_input", [x, u, p], [ca.jacobian(rate, u)])
        self.step = self._step_function(case, x, u, p, n_substeps)
        self.size = self.step.size1_in(0)

        first, steady = ca.SX.sym("first", self.size), ca.SX.sym("steady", self.m)
        P, unit = ca.SX.sym("P", self.size, self.size), ca.SX.sym("unit")
        z = ca.SX.sym("z", self.size)
        unknowns, rows, is_equality, cost = [z], [], [], 0
        for k, h in enumerate(self.steps):
            u, later = ca.SX.sym("u", self.m), ca.SX.sym("z", self.size)
            end, step_cost, constraints = self.step(z, u, p, steady, h)
            # fatrop asks for this order.
            equalities = ca.vertcat(later - end, *[z - first] * (k == 0))
            rows += [equalities, constraints]
            is_equality += [True] * equalities.numel() + [False] * constraints.numel()
            unknowns, cost, z = [*unknowns, u, later], cost + step_cost, later
        offset = z - ca.vertcat(self.set_point, *[steady] * (self.size > self.n))
        program = {
            "x": ca.vertcat(*unknowns),
            "p": ca.vertcat(first, p, steady, ca.vec(P), unit),
            "f": (cost + offset.T @ P @ offset) / unit,
            "g": ca.vertcat(*rows),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "equality": is_equality}
        self.solver = ca.nlpsol(solver, solver, program, OPTIONS[solver] | quiet)
        self.lower_rows = np.where(is_equality, 0, -np.inf)
        self.bounds = [
            np.tile(np.r_[np.full(self.size, far), side + np.zeros(self.m)], len(steps) + 1)[
                : -self.m
            ]
            for side, far in zip(case.control_bounds or (-np.inf, np.inf), (-np.inf, np.inf))
        ]

    def _step_function(self, case, x, u, p, n_substeps):
        h, steady = ca.SX.sym("h"), ca.SX.sym("steady", self.m)
        previous = ca.SX.sym("previous", self.m if self.move_weight else 0)

        def with_cost(y):
            e, v = y[: self.n] - self.set_point, u - steady
            cost = ca.dot(ca.DM(case.Q), e**2) + ca.dot(ca.DM(case.R), v**2)
            return ca.vertcat(self.rate(y[: self.n], u, p), cost)

        y, rows, dt = ca.vertcat(x, 0), [], h / n_substeps
        for substep in range(n_substeps):
            k1 = with_cost(y)
            k2 = with_cost(y + dt / 2 * k1)
            k3 = with_cost(y + dt / 2 * k2)
            y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + with_cost(y + dt * k3))
            for sign, side in zip((-1, 1), case.state_bounds or ()):
                rows += [sign * (y[i] - side[i]) for i in np.flatnonzero(np.isfinite(side))]
            if case.constraints is not None:
                values = case.constraints(y, u)
                values = values if isinstance(values, list) else [values]
                # One on the input alone is needed only once.
                rows += [own for own in values if ca.depends_on(own, x) or not substep]
        cost = y[self.n] + (self.move_weight * ca.sumsqr(u - previous) if self.move_weight else 0)
        z, end = (
            (ca.vertcat(x, previous), ca.vertcat(y[: self.n], u))
            if self.move_weight
            else (x, y[: self.n])
        )
        return ca.Function("step", [z, u, p, steady, h], [end, cost, ca.vertcat(*rows)])

    def solve(self, row):
        """Solve from a row (x, p), with an exponential decay as the guess."""
        x, p = row[: self.n], row[self.n :]
        at_zero = self.set_point, np.zeros(self.m), p
        steady = -np.linalg.lstsq(self.by_input(*at_zero).full(), self.rate(*at_zero).full())[0][
            :, 0
        ]
        first, target = (np.r_[own, steady][: self.size] for own in (x, self.set_point))
        P = self._terminal_weight(target, p, steady)
        t = np.append(0, np.cumsum(self.steps)) / self.steps.sum()
        states = target + np.outer(np.exp(-8 * t), first - target)
        guess = np.hstack([states, np.tile(steady, (len(t), 1))]).ravel()[: -self.m]
        # Each step of the guess costs about one.
        costs = self.step.map(len(self.steps))(states[:-1].T, steady, p, steady, self.steps[None])[
            1
        ]
        unit = costs.full().mean()
        began = time.perf_counter()
        found = self.solver(
            x0=guess,
            p=np.r_[first, p, steady, P.ravel(), unit],
            lbx=self.bounds[0],
            ubx=self.bounds[1],
            lbg=self.lower_rows,
            ubg=0,
        )
        seconds = time.perf_counter() - began
        cost, offset = unit * float(found["f"]), found["x"].full().ravel()[-self.size :] - target
        is_solved = self.solver.stats()["success"] and offset @ P @ offset <= 1e-3 * cost
        return Result(cost if is_solved else np.nan, seconds)

    def _terminal_weight(self, target, p, steady):
        w, size = ca.SX.sym("w", self.size + self.m), self.size
        end, cost, _ = self.step(w[:size], w[size:], p, steady, self.steps[0])
        derivatives = ca.Function("at", [w], [ca.jacobian(end, w), ca.hessian(cost, w)[0] / 2])
        F, W = (part.full() for part in derivatives(np.r_[target, steady]))
        return solve_discrete_are(
            F[:, :size], F[:, size:], W[:size, :size], W[size:, size:], s=W[:size, size:]
        )
