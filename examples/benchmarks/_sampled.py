"""Sampled problems, and their optimum by IPOPT. The reference shares no code with sdreml."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

from sdreml import ControlProblem, problems


def cart_pole(x, u, lib=ca):
    sin, cos = lib.sin(x[1]), lib.cos(x[1])
    acceleration = (u[0] + 0.1 * sin * (0.5 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return [x[2], x[3], acceleration, (9.81 * sin - acceleration * cos) / 0.5]


def cubic(x, u, lib=ca):
    return [x[1], x[0] ** 3 + u[0]]


def van_der_pol(x, u, lib=ca):
    return [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def pendulum_step(x, u, lib=np):
    speed = x[1] + 0.05 * (9.81 * lib.sin(x[0]) - 0.1 * x[1] + u[0])
    return [x[0] + 0.05 * speed, speed]


def discrete_pendulum():
    box, limits = ([-1.5, -2], [1.5, 2]), (-15, 15)
    return ControlProblem.from_map(
        pendulum_step, [1, 0.1], 0.1, box, sample_time=0.05, control_bounds=limits
    )


class Case(NamedTuple):
    #: Makes the continuous-time problem, or the problem of a discrete-time model.
    make: Callable
    model: Callable
    Q: list
    R: float
    sample_time: float
    n_samples: int
    delay: float = 0.0
    limit: float = np.inf
    rate_limit: float = np.inf

    def continuous(self):
        """Return the problem in continuous time; for a discrete-time model, ẋ = (x⁺ − x) / T."""
        problem = self.make()
        if problem.sample_time is None:
            return problem
        return ControlProblem.from_ode(
            lambda x, u: (np.array(self.model(x, u)) - x) / self.sample_time,
            self.Q,
            self.R,
            problem.domain,
            control_bounds=problem.control_bounds,
        )

    def problem(self):
        bounds = None if self.rate_limit == np.inf else (-self.rate_limit, self.rate_limit)
        return self.make().sampled(self.sample_time, delay=self.delay, move_bounds=bounds)


CASES = {
    "cart-pole, 50 ms": Case(problems.cart_pole, cart_pole, [1] * 4, 0.1, 0.05, 120),
    "cart-pole, 50 ms, one-sample delay": Case(
        problems.cart_pole, cart_pole, [1] * 4, 0.1, 0.05, 120, delay=0.05
    ),
    "cubic, 0.2 s, one-sample delay": Case(
        problems.cubic_oscillator, cubic, [0.5] * 2, 0.5, 0.2, 50, delay=0.2
    ),
    "Van der Pol ±1.5, 0.1 s, rate limit 0.3 per sample": Case(
        lambda: problems.van_der_pol(control_bounds=(-1.5, 1.5)),
        van_der_pol,
        [0.5] * 2,
        2,
        0.1,
        200,
        limit=1.5,
        rate_limit=0.3,
    ),
    "pendulum, discrete-time model": Case(
        discrete_pendulum, pendulum_step, [1, 0.1], 0.1, 0.05, 80, limit=15
    ),
}


class SampledReference:
    """Multiple shooting on z = (x, previous input), with a zero-order hold.

    The delay and the remainder of the sample period each take eight steps of RK4.
    """

    def __init__(self, case):
        n, self.case = len(case.Q), case
        z, u = ca.SX.sym("z", n + 1), ca.SX.sym("u")

        def with_cost(y, held_input):
            cost = ca.dot(ca.DM(case.Q), y[:n] ** 2) + case.R * held_input**2
            return ca.vertcat(*case.model(y[:n], held_input, ca), cost)

        y = ca.vertcat(z[:n], 0)
        if case.model is pendulum_step:
            y = with_cost(y, u)
        for length, held_input in ((case.delay, z[n]), (case.sample_time - case.delay, u)):
            for h in [length / 8] * 8 * (length > 0 and case.model is not pendulum_step):
                k1 = with_cost(y, held_input)
                k2 = with_cost(y + h / 2 * k1, held_input)
                k3 = with_cost(y + h / 2 * k2, held_input)
                y += h / 6 * (k1 + 2 * k2 + 2 * k3 + with_cost(y + h * k3, held_input))
        zu, z_next = ca.vertcat(z, u), ca.vertcat(y[:n], u)
        self.step = ca.Function("step", [z, u], [z_next, y[n]])
        derivatives = ca.Function(
            "derivatives", [zu], [ca.jacobian(z_next, zu), ca.hessian(y[n], zu)[0] / 2]
        )
        F, W = (part.full() for part in derivatives(0))
        F, G, cross = F[:, :-1], F[:, -1:], W[:-1, -1:]
        self.P = solve_discrete_are(F, G, W[:-1, :-1], W[-1:, -1:], s=cross)
        self.gain = np.linalg.solve(W[-1:, -1:] + G.T @ self.P @ G, G.T @ self.P @ F + cross.T)

        Z, U = ca.MX.sym("Z", n + 1, case.n_samples + 1), ca.MX.sym("U", 1, case.n_samples)
        ends, costs = self.step.map(case.n_samples)(Z[:, :-1], U)
        program = {
            "x": ca.vertcat(ca.vec(Z), U.T),
            "f": ca.sum2(costs) + Z[:, -1].T @ self.P @ Z[:, -1],
            "g": ca.vertcat(ca.vec(ends - Z[:, 1:]), (U - Z[n, :-1]).T),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 150, "tol": 1e-7}
        quiet = {"print_time": False, "show_eval_warnings": False}
        self.solver = ca.nlpsol("ipopt", "ipopt", program, {"ipopt": options, **quiet})

    def simulate(self, initial_state, law, n_samples):
        """Return the states, inputs and cost under u = law(z); cost inf if it does not converge."""
        case, Z, U, cost = self.case, [np.append(initial_state, 0)], [], 0.0
        while len(U) < n_samples:
            if not np.abs(Z[-1]).max() < 1e3:
                return None, None, np.inf
            u = np.clip(
                np.ravel(law(Z[-1]))[0], Z[-1][-1] - case.rate_limit, Z[-1][-1] + case.rate_limit
            )
            U.append(np.clip(u, -case.limit, case.limit))
            z_next, stage_cost = self.step(Z[-1], U[-1])
            Z.append(z_next.full().ravel())
            cost += float(stage_cost)
        terminal_cost = Z[-1] @ self.P @ Z[-1]
        return (
            np.array(Z),
            np.array(U),
            cost + terminal_cost if terminal_cost <= 1e-3 * cost else np.inf,
        )

    def solve(self, initial_state, laws=()):
        """Solve from several initial guesses, and return the lowest cost.

        The guesses are the closed-loop trajectories of LQR and of `laws` that converge. If none
        does, the guess is an exponential decay.
        """
        case, z = self.case, np.append(initial_state, 0)
        trajectories = [
            self.simulate(initial_state, law, case.n_samples)
            for law in (lambda z: -self.gain @ z, *laws)
        ]
        guesses = [np.append(Z, U) for Z, U, cost in trajectories if cost < np.inf]
        decay = np.outer(np.exp(-np.linspace(0, 10, case.n_samples + 1)), z)
        free, zeros = np.full(z.size * case.n_samples, np.inf), np.zeros(z.size * case.n_samples)
        limit, rate_limit = (
            np.full(case.n_samples, case.limit),
            np.full(case.n_samples, case.rate_limit),
        )
        bounds = {"lbx": np.r_[z, -free, -limit], "ubx": np.r_[z, free, limit]}
        best = np.nan
        for guess in guesses or [np.append(decay, np.zeros(case.n_samples))]:
            found = self.solver(
                x0=guess, lbg=np.r_[zeros, -rate_limit], ubg=np.r_[zeros, rate_limit], **bounds
            )
            end = found["x"].full().ravel()[free.size : free.size + z.size]
            if self.solver.stats()["success"] and end @ self.P @ end <= 1e-3 * float(found["f"]):
                best = np.fmin(best, float(found["f"]))
        return best
