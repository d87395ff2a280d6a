"""The optimum that knows a whole signal, and a closed loop along it. Both use CasADi alone."""

import casadi as ca
import numpy as np

OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
N_SUBSTEPS = 8


class WholeSignal:
    """Costs are ∫ℓ over `n_samples`. The signal holds its last value, and inputs come `delay`
    samples late."""

    def __init__(self, case, n_samples, delay=0):
        self.case, self.n_samples, self.delay = case, n_samples, delay
        self.n, self.m, self.k = (
            len(case.options[name][0]) for name in ("domain", "control_bounds", "parameters")
        )
        self.sample = self._sample()
        self._opti, self._parts = self._program()

    def held(self, signal, length):
        return signal[np.minimum(np.arange(length), len(signal) - 1)]

    def optimum(self, x0, signal, last_state, pending=()):
        """Return the least cost that ends at `last_state`; NaN if IPOPT finds none."""
        opti, (X, ends, P, waiting) = self._opti, self._parts
        opti.set_value(ends, np.column_stack([x0, last_state]))
        opti.set_value(P, self.held(signal, self.n_samples).T)
        if self.delay:
            opti.set_value(waiting, np.transpose(pending))
        opti.set_initial(X, np.linspace(x0, last_state, self.n_samples + 1).T)
        try:
            return float(opti.solve().value(opti.f)) * self.case.sample_time
        except RuntimeError:
            return np.nan

    def closed_loop(self, law, states, signals, pending=None):
        """Return the cost of each closed loop, and each limit's largest value: (N,) and (N, c)."""
        length, advance = self.n_samples + law.preview, self.sample.map(len(states))
        signals = np.array([self.held(signal, length) for signal in signals])
        x, costs, peaks = np.array(states), 0.0, -np.inf
        for k in range(self.n_samples):
            window = signals[:, k : k + law.preview + 1] if law.preview else signals[:, k]
            u = law(x, window, previous=pending)
            if self.delay:
                u, pending = pending[:, 0], np.concatenate([pending[:, 1:], u[:, None]], axis=1)
            x, cost, limits = (np.array(part).T for part in advance(x.T, u.T, signals[:, k].T))
            costs = costs + cost[:, 0] * self.case.sample_time
            peaks = np.maximum(peaks, limits.reshape(len(x), N_SUBSTEPS + 1, -1).max(axis=1))
        return costs, peaks

    def _sample(self):
        """RK4 gives the next state, the mean of ℓ, and the limits at each end of a substep."""
        first, u, p = (ca.SX.sym("v", size) for size in (self.n, self.m, self.k))
        case, h = self.case, self.case.sample_time / N_SUBSTEPS
        x, mean_cost, limits = first, 0, case.limits(first, u, p)
        for _ in range(N_SUBSTEPS):
            point, change = x, 0
            for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1), (1 / 6, 0)):
                rate = ca.vertcat(*case.rate(point, u, p, ca))
                change += weight * h * rate
                mean_cost += weight * case.cost(point, u, p, ca) / N_SUBSTEPS
                point = x + reach * h * rate
            x = x + change
            limits += case.limits(x, u, p)
        return ca.Function("sample", [first, u, p], [x, mean_cost, ca.vertcat(*limits)])

    def _program(self):
        opti, count = ca.Opti(), self.n_samples
        X, free = opti.variable(self.n, count + 1), opti.variable(self.m, count - self.delay)
        ends, P = opti.parameter(self.n, 2), opti.parameter(self.k, count)
        waiting = opti.parameter(self.m, self.delay)
        later, costs, limits = self.sample.map(count)(X[:, :-1], ca.horzcat(waiting, free), P)
        low, high = (np.tile(side, free.shape[1]) for side in self.case.options["control_bounds"])
        opti.subject_to([X[:, 1:] == later, X[:, 0] == ends[:, 0], X[:, -1] == ends[:, 1]])
        opti.subject_to([ca.vec(limits) <= 1e-8, opti.bounded(low, ca.vec(free), high)])
        opti.minimize(ca.sum2(costs))
        opti.solver("ipopt", {"print_time": False}, OPTIONS)
        return opti, (X, ends, P, waiting)
