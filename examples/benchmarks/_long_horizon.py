"""A reference for economic costs and soft constraints, by IPOPT. It shares no code with sdreml."""

import casadi as ca
import numpy as np

OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
N_SUBSTEPS = 2


class LongHorizon:
    """Minimise ∫(ℓ − ℓₑ) with the input held over each step, and end at the best steady state."""

    def __init__(self, case):
        self.case, self.n, self.m = case, len(case.domain[0]), case.n_controls
        self.n_parameters = len(case.parameters[0]) if case.parameters else 0
        self._steady, self._transient = self._steady_program(), self._transient_program()

    def steady_state(self, p):
        """Return (xₑ, uₑ, ℓₑ)."""
        opti, (x, u, parameters) = self._steady
        opti.set_value(parameters, p)
        opti.set_initial(x, np.mean(self.case.domain, axis=0))
        found = opti.solve()
        return np.atleast_1d(found.value(x)), np.atleast_1d(found.value(u)), found.value(opti.f)

    def cost(self, row):
        """Return the optimal cost from a row (x, p); NaN if IPOPT fails."""
        first, p = row[: self.n], row[self.n :]
        state, control, steady_cost = self.steady_state(p)
        opti, (X, U, given) = self._transient
        opti.set_value(given, np.r_[first, state, steady_cost, p])
        decay = np.exp(-20 * np.linspace(0, 1, X.shape[1]))
        opti.set_initial(X, state[:, None] + np.outer(first - state, decay))
        opti.set_initial(U, np.tile(control[:, None], U.shape[1]))
        try:
            return float(opti.solve().value(opti.f)) * self._step
        except RuntimeError:
            return np.nan

    @property
    def _step(self):
        return self.case.horizon / self.case.n_steps

    def _call(self, function, x, u, p):
        values = function(*(x, u, p)[: function.__code__.co_argcount])
        return ca.vertcat(*values) if isinstance(values, list) else values

    def _limit(self, opti, x, u, p):
        """Add the constraints at a point, and return the price of the soft ones."""
        case = self.case
        for bounds, value in ((case.control_bounds, u), (case.state_bounds, x)):
            if bounds is not None:
                opti.subject_to(opti.bounded(ca.DM(bounds[0]), value, ca.DM(bounds[1])))
        if case.constraints is not None:
            opti.subject_to(self._call(case.constraints, x, u, p) <= 0)
        if case.soft is None:
            return 0
        values = self._call(case.soft.constraint, x, u, p)
        slack = opti.variable(values.numel())
        opti.subject_to([slack >= 0, values <= slack])
        return ca.sum1(case.soft.linear * slack + case.soft.quadratic * slack**2)

    def _steady_program(self):
        opti = ca.Opti()
        x, u, p = opti.variable(self.n), opti.variable(self.m), opti.parameter(self.n_parameters)
        opti.subject_to(self._call(self.case.rate, x, u, p) == 0)
        opti.minimize(self._call(self.case.cost, x, u, p) + self._limit(opti, x, u, p))
        opti.solver("ipopt", {"print_time": False, "expand": True}, OPTIONS)
        return opti, (x, u, p)

    def _transient_program(self):
        opti, n, n_steps = ca.Opti(), self.n, self.case.n_steps
        X, U = opti.variable(n, n_steps + 1), opti.variable(self.m, n_steps)
        given = opti.parameter(2 * n + 1 + self.n_parameters)
        first, state, steady_cost, p = ca.vertsplit(given, [0, n, 2 * n, 2 * n + 1, given.numel()])
        substep, total = self._substep(), 0
        for k in range(n_steps):
            x = X[:, k]
            for _ in range(N_SUBSTEPS):
                x, mean_cost = substep(x, U[:, k], p)
                total += (mean_cost - steady_cost + self._limit(opti, x, U[:, k], p)) / N_SUBSTEPS
            opti.subject_to(X[:, k + 1] == x)
        if self.case.soft is not None:
            # The trapezoidal rule has half of the price at the initial state.
            s = ca.fmax(self._call(self.case.soft.constraint, first, U[:, 0], p), 0)
            price = ca.sum1(self.case.soft.linear * s + self.case.soft.quadratic * s**2)
            total += price / (2 * N_SUBSTEPS)
        opti.subject_to([X[:, 0] == first, X[:, -1] == state])
        opti.minimize(total)
        opti.solver("ipopt", {"print_time": False, "expand": True}, OPTIONS)
        return opti, (X, U, given)

    def _substep(self):
        """One step of RK4, which also gives the mean of ℓ."""
        x, u, p = (ca.SX.sym("v", size) for size in (self.n, self.m, self.n_parameters))
        h, case = self._step / N_SUBSTEPS, self.case
        point, change, mean_cost = x, 0, 0
        for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1), (1 / 6, 0)):
            rate = self._call(case.rate, point, u, p)
            change += weight * h * rate
            mean_cost += weight * self._call(case.cost, point, u, p)
            point = x + reach * h * rate
        return ca.Function("substep", [x, u, p], [x + change, mean_cost])
