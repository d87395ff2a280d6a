"""The reference optimum: Radau collocation, solved by IPOPT. It shares no code with sdreml."""

import time
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

DEGREE = 3


class Result(NamedTuple):
    #: The lowest cost of a solution that reaches the origin, over all initial guesses; NaN if none.
    cost: float
    #: IPOPT's time from the first guess alone.
    seconds: float


class Reference:
    """Minimise ∫ xᵀQx + uᵀRu dt plus the LQR terminal cost xᵀPx, subject to ẋ = rate(x, u).

    The equilibrium must be the origin. The intervals grow geometrically, the last being `stretch`
    times the first. `limit` bounds |u|, or is (low, high). Constraints are enforced at the
    collocation points.
    """

    def __init__(
        self,
        rate,
        Q,
        R,
        limit=np.inf,
        *,
        horizon,
        intervals,
        stretch,
        state_bounds=None,
        constraints=None,
    ):
        Q, R = np.atleast_2d(Q), np.atleast_2d(R)
        self.n, self.m = len(Q), len(R)
        self.limits = limit if isinstance(limit, tuple) else (-limit, limit)
        self.state_bounds = state_bounds or (-np.inf, np.inf)
        x, u = ca.SX.sym("x", self.n), ca.SX.sym("u", self.m)
        xdot = rate(x, u)
        self.rate = ca.Function("rate", [x, u], [xdot])
        self.derivatives = ca.Function(
            "derivatives", [x, u], [ca.jacobian(xdot, x), ca.jacobian(xdot, u)]
        )
        A, B = (part.full() for part in self.derivatives(0, 0))
        self.P = solve_continuous_are(A, B, Q, R)
        self.gain = np.linalg.solve(R, B.T @ self.P)

        steps = np.geomspace(1, stretch, intervals)
        steps *= horizon / steps.sum()
        points = ca.collocation_points(DEGREE, "radau")
        derivative, _, quadrature = ca.collocation_coeff(points)
        self.times = (np.cumsum(steps) - steps + np.outer(points, steps)).T.ravel()
        initial_state = ca.SX.sym("initial_state", self.n)
        X, U = ca.SX.sym("X", self.n, len(self.times)), ca.SX.sym("U", self.m, len(self.times))
        Q, R = ca.sparsify(ca.DM(Q)), ca.sparsify(ca.DM(R))
        cost, defects, left = 0, [], initial_state
        for k, h in enumerate(steps):
            Xk, Uk = X[:, DEGREE * k : DEGREE * (k + 1)], U[:, DEGREE * k : DEGREE * (k + 1)]
            defects.append(ca.vec(ca.horzcat(left, Xk) @ derivative - h * self.rate(Xk, Uk)))
            cost += h * (ca.sum1(Xk * (Q @ Xk)) + ca.sum1(Uk * (R @ Uk))) @ quadrature
            left = Xk[:, -1]
        self.n_defects = sum(part.numel() for part in defects)
        if constraints is not None:
            defects.append(ca.vec(ca.Function("g", [x, u], [constraints(x, u)])(X, U)))
        self.n_rows = sum(part.numel() for part in defects)
        program = {
            "x": ca.vec(ca.vertcat(X, U)),
            "p": initial_state,
            "f": cost + left.T @ self.P @ left,
            "g": ca.vertcat(*defects),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-7}
        quiet = {"print_time": False, "show_eval_warnings": False}
        self.solver = ca.nlpsol("ipopt", "ipopt", program, {"ipopt": options, **quiet})

    def solve(self, initial_state, laws=(), quick=False):
        """Solve from several initial guesses, and return the lowest cost.

        The guesses are the closed-loop trajectories of LQR and of each of `laws`, and an
        exponential decay unless `quick`.
        """
        decay = np.outer(np.exp(-8 * self.times / self.times[-1]), initial_state)
        guesses = [self._simulate(initial_state, lambda x: -self.gain @ x)]
        guesses += [np.hstack([decay, np.zeros((len(decay), self.m))])] * (not quick)
        guesses += [self._simulate(initial_state, law) for law in laws]
        results = [self._solve_from(initial_state, guess) for guess in guesses if guess is not None]
        results = results or [Result(np.nan, 0.0)]
        return Result(np.fmin.reduce([result.cost for result in results]), results[0].seconds)

    def _simulate(self, initial_state, law):
        def control(x):
            return np.clip(law(x), *self.limits)

        def escaped(t, x):
            return np.abs(x).max() - 20 * (1 + np.abs(initial_state).max())

        escaped.terminal = True
        try:
            run = solve_ivp(
                lambda t, x: self.rate(x, control(x)).full().ravel(),
                (0, self.times[-1] * (1 + 1e-9)),
                initial_state,
                method="LSODA",
                t_eval=self.times,
                events=escaped,
                rtol=1e-3,
            )
            if run.status == 0:
                return np.hstack([run.y.T, [control(x) for x in run.y.T]])
        except (ValueError, np.linalg.LinAlgError):
            pass
        return None

    def _solve_from(self, initial_state, guess):
        low, high = (
            np.tile(np.r_[x + np.zeros(self.n), u + np.zeros(self.m)], len(self.times))
            for x, u in zip(self.state_bounds, self.limits)
        )
        constraint_lower = np.where(np.arange(self.n_rows) < self.n_defects, 0, -np.inf)
        began = time.perf_counter()
        found = self.solver(
            x0=guess.ravel(), p=initial_state, lbx=low, ubx=high, lbg=constraint_lower, ubg=0
        )
        seconds = time.perf_counter() - began
        cost, end = float(found["f"]), found["x"].full().reshape(guess.shape)[-1, : self.n]
        is_settled = end @ self.P @ end <= 1e-3 * cost
        return Result(cost if self.solver.stats()["success"] and is_settled else np.nan, seconds)
