"""Integrate one closed-loop trajectory accurately. A failure ends it with a status."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._loops.driver import FINE, SLIDING_STEP, Driver
from .._loops.feedback import Feedback, loop_jacobian
from .._loops.outcome import Outcome
from .._loops.peaks import search_steps
from .._loops.timing import Clock, ContinuousInputs, HeldInputs, Inputs
from .._system import System
from .._utils import Array
from .._utils.times import TIME_TOLERANCE
from ..exceptions import RiccatiError
from ._trajectory import Trajectory
from ._violations import violation_sizes

# Distances are in half-widths of the domain, or the initial state's distance if that is larger.
_DIVERGED, _FAR = 1e6, 10.0
_WINDOW = 1000
_RETRIES = 8
# The number of points per step at which constraints are checked.
_N_CHECKS = 9
_ONLY_ROW = np.array([0])


class Scenario(NamedTuple):
    """The checked arguments of one simulation."""

    x0: Array
    #: The input before t = 0. Empty if there is none.
    previous: Array
    #: The parameters p, as a function of time.
    schedule: Callable[[float], Array]
    #: None for a controller that acts continuously.
    clock: Clock | None
    t_final: float
    t_eval: Array | None
    rtol: float
    atol: float
    max_steps: int
    longest_step: float


def run_continuous(system: System, feedback: Feedback, scenario: Scenario) -> Trajectory:
    """Integrate an ODE under feedback, and audit its traced model along the trajectory."""
    run = Run(system, feedback, scenario)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its failures are returned as a status
        trajectory = run.complete(scenario.t_final, scenario.clock)
    p = trajectory.parameters
    system.source.audit.check(
        trajectory.x if p is None else np.hstack([trajectory.x, p]), trajectory.u
    )
    return trajectory


class _Stop(Exception):
    """Ends a simulation, with a status and a message."""


class _Sliding(Exception):
    """The state slides along a discontinuity of the plant, which LSODA cannot follow."""


class _Chatter(Exception):
    """The state slides along a discontinuity of the law, which no adaptive step can resolve."""


class Run:
    """One simulation by LSODA, checked after every step. Its variable is y = (x − xₑ, cost)."""

    def __init__(self, system: System, feedback: Feedback, scenario: Scenario) -> None:
        self.system, self.feedback, self.t_eval = system, feedback, scenario.t_eval
        self.schedule, self.longest_step = scenario.schedule, scenario.longest_step
        self.source: Inputs = ContinuousInputs(feedback, 1)
        self.t, self.y = 0.0, np.append(scenario.x0 - system.set_point.state, 0.0)
        self.reach = max(1.0, np.abs(self.y[:-1] / system.domain.scale).max()) * system.domain.scale
        typical_cost = system.scales.typical_cost or 1.0
        self.rtol, self.max_steps = scenario.rtol, scenario.max_steps
        self.atol = scenario.atol * np.append(system.domain.scale, 1e-3 * typical_cost)
        self.held: Array | None = None
        self.failure = ""
        self.times: list[float] = []
        self.states: list[Array] = []
        self.inputs: list[Array] = []
        self.checkpoints: list[tuple[Array, Array]] = []
        self.checked_until = 0.0
        #: The largest constraint values that a search between the checked points found, (1, c).
        self.searched = np.full((1, len(system.constraint_names)), -np.inf)
        self._record(0.0, scenario.x0, None)

    def complete(self, t_final: float, clock: Clock | None) -> Trajectory:
        status, message, self.t_final = "finished", "", t_final
        try:
            # An error in the controller's first call is the caller's mistake, and is raised.
            self.first_input = self.feedback.control(self._row(0.0, self.y))
            message = self._run(clock)
        except RiccatiError as error:
            status, message = "failed", str(error)
        except _Stop as stop:
            status, message = stop.args
            if np.abs(self.y[:-1] / self.reach).max() > _FAR:
                status = "diverged"
            message = f"At t = {self.t:.6g}, {message}."
        t, x = np.array(self.times), np.reshape(self.states, (-1, self.system.n_states))
        u = np.reshape(self.inputs, (-1, self.system.n_controls))
        p = np.reshape([self.schedule(time) for time in t], (len(t), self.system.n_parameters))
        rows, unknown = np.hstack([x, p]), np.isnan(u[:, 0])
        if clock is None:
            u[unknown] = self.feedback.control_or_nan(rows[unknown])
        trajectory = Trajectory(t, x, u, float(self.y[-1]), status, message)
        trajectory = replace(
            trajectory, violations=self._violations(), state_bounds=self.system.state_bounds
        )
        if not self.system.n_parameters:
            return trajectory
        set_point = np.array(self.system.set_point.state_at(rows))
        return replace(trajectory, parameters=p, set_point=set_point)

    def _violations(self) -> Array:
        if (constraints := self.system.constraints) is None:
            return np.empty(0)
        X, U = (np.vstack(part) for part in zip(*self.checkpoints))
        is_unknown = np.isnan(U[:, 0])
        U[is_unknown] = self.system.set_point.control_rows(X[is_unknown])
        if constraints.is_mixed.any() and self.held is None:
            U = self.feedback.control_or_nan(X)
        values = np.vstack([constraints.normalized(X, U), self.searched])
        return violation_sizes(self.system, values.max(axis=0))

    def _store_checkpoints(self, t: float, interpolant: Callable[[], Any] | None) -> None:
        """Store states from within the last step, at which to check the constraints."""
        times = np.linspace(self.checked_until, t, _N_CHECKS) if interpolant else np.array([t])
        ys = interpolant()(times).T if interpolant else self.y[None]
        X, self.checked_until = np.vstack([self._row(*pair) for pair in zip(times, ys)]), t
        unknown = np.full(self.system.n_controls, np.nan)
        self.checkpoints.append(
            (X, np.tile(unknown if self.held is None else self.held, (len(X), 1)))
        )
        if interpolant and self.system.constraints and not self.system.constraints.is_linear:
            self._search_step(times[0], t, interpolant(), change=ys[-1:, :-1] - ys[:1, :-1])

    def _search_step(
        self, begin: float, end: float, dense: Callable[..., Array], change: Array
    ) -> None:
        def curve(steps: Array, along: Array) -> Array:
            times = begin + (end - begin) * along.ravel()
            rows = [self._row(time, y) for time, y in zip(times, dense(times).T)]
            return np.reshape(rows, (*along.shape, -1))

        found = search_steps(self.system, curve, change, self.searched)
        self.searched = np.maximum(self.searched, found)

    def _row(self, t: float, y: Array) -> Array:
        return np.concatenate([self.system.set_point.state + y[:-1], self.schedule(t)])[None]

    def _run(self, clock: Clock | None) -> str:
        """Integrate to t_final. Return a message if a fallback method was needed."""
        message = ""
        try:
            try:
                self._advance(self.t_final) if clock is None else self._run_sampled(clock)
            except _Chatter:
                # A fine zero-order hold approaches the sliding motion.
                lqr, span = self.system.lqr.nominal, self.t_final - self.t
                speed = np.abs(np.linalg.eigvals(lqr.gain @ lqr.B)).max()
                period = span / int(np.clip(20 * speed * span, 1000, 10_000))
                message = (
                    f"The controller chatters, so from t = {self.t:.6g} it was sampled every "
                    f"{period:.3g}. Pass a sample_time to choose the period."
                )
                self._run_sampled(Clock(period, delay=0.0, since=self.t))
        except _Sliding:
            self._slide()
            step = SLIDING_STEP * self.t_final
            message = (
                "The state slides along a discontinuity of the plant, so it was integrated with "
                f"steps of {step:.3g} or more."
            )
        return message

    def _run_sampled(self, clock: Clock) -> None:
        self.source = HeldInputs(self.system, self._read, self._row(self.t, self.y), clock)
        slack = TIME_TOLERANCE * clock.period
        while self.t < self.t_final - slack:
            drive = self.source.drive(_ONLY_ROW, self._row(self.t, self.y), np.array([self.t]))
            self._hold(drive.U)
            end = self.t + float(np.min(drive.longest_step))
            self._advance(end if end < self.t_final - slack else self.t_final)

    def _slide(self) -> None:
        """Finish with the batch integrator, which can step over a discontinuity."""
        from scipy.interpolate import make_interp_spline

        system, deadline = self.system, np.array([self.t_final])
        outcome = Outcome(system, self._row(self.t, self.y))
        outcome.cost[:], outcome.end_time[:] = self.y[-1], self.t
        driver = Driver(system, self.source, outcome, FINE)
        driver.is_sliding[:] = True
        while self.t < self.t_final * (1 - 1e-12):
            outcome.ends[:] = self._row(self.t, self.y)
            driver.progress.h[:] = np.fmin(driver.progress.h, self.longest_step)
            if self.held is not None:
                self._hold(self.source.drive(_ONLY_ROW, outcome.ends, outcome.end_time).U)
            if not driver.advance(_ONLY_ROW, deadline)[0]:
                raise _Stop("failed", "the state is not finite, or far beyond the domain")
            time, x = outcome.end_time[0], outcome.ends[0, : system.n_states]
            if time > self.t:
                time = self.t_final if time > self.t_final * (1 - 1e-12) else time
                after = np.append(x - system.set_point.state, outcome.cost)
                ends = np.column_stack([self.y, after])
                line = partial(make_interp_spline, [self.t, time], ends, 1, axis=1)
                self.t, self.y = time, after
                self._record(time, x.copy(), line)

    def _is_chattering(self, recent: list[Array]) -> bool:
        """Return whether the input switches back and forth but, unlike at a pole, is bounded."""
        U = self.feedback.control_or_nan(np.vstack([self._row(self.t, y) for y in recent]))
        typical = np.abs(self.system.lqr.nominal.gain) @ self.reach + np.abs(
            self.system.set_point.control
        )
        is_bounded = (np.abs(U) <= 100 * typical.max()).all()
        return bool(is_bounded and np.abs(np.diff(U, axis=0)).sum() > 4 * np.ptp(U, axis=0).sum())

    def _read(self, X: Array) -> Array:
        try:
            return self.feedback.control(X) if self.t else self.first_input
        except Exception as error:
            raise _Stop("failed", f"the controller raised {error!r}") from error

    def _hold(self, U: Array) -> None:
        if not np.isfinite(U).all():
            raise _Stop("failed", "the control is not finite")
        self.held = U
        if self.times and self.t - self.times[-1] <= 1e-12 * self.t:
            self.inputs[-1] = U[0]

    def _advance(self, end: float) -> None:
        from scipy.integrate import LSODA

        solver, first_step, retries = None, None, 0
        window_start, recent = self.t, []
        for step in range(1, self.max_steps + 1):
            solver = solver or LSODA(
                fun=self._rate,
                t0=self.t,
                y0=self.y.copy(),
                t_bound=end,
                first_step=first_step,
                max_step=self.longest_step,
                rtol=self.rtol,
                atol=self.atol,
                jac=self._jacobian,
            )
            self.failure = ""
            solver_message = solver.step()
            if self.failure:
                # The failure may be at a trial point only, so retry with smaller steps.
                retries += 1
                first_step = min(solver.t - self.t or np.inf, end - self.t) / 2 ** (3 + retries)
                if retries > _RETRIES or self.t + first_step == self.t:
                    raise _Stop("failed", self.failure)
                solver = None
                continue
            if solver_message or solver.t <= self.t or not np.isfinite(solver.y).all():
                if self.system.dynamics.may_jump:
                    raise _Sliding
                raise _Stop("failed", "the integrator cannot take another step")
            self.t, self.y = solver.t, solver.y.copy()
            self._record(self.t, self.system.set_point.state + self.y[:-1], solver.dense_output)
            if np.abs(self.y[:-1] / self.reach).max() > _DIVERGED:
                raise _Stop("diverged", "the state is a million times the size of the domain")
            if solver.status == "finished":
                return
            recent.append(self.y)
            if step % _WINDOW == 0:
                progress = self.t - window_start
                if self.held is None and progress < 1e-2 * end and self._is_chattering(recent):
                    raise _Chatter
                if self.system.dynamics.may_jump and progress < 1e-2 * self.t_final:
                    raise _Sliding
                if progress < max(1e-3 * self.t, 1e-6 * end):
                    raise _Stop(
                        "failed",
                        "the step size has become too small: the closed loop is singular there, "
                        "or it chatters. Smooth any discontinuity in f, or give the controller a "
                        "sample_time",
                    )
                window_start, recent = self.t, []
        raise _Stop("failed", f"the limit of max_steps={self.max_steps} was reached")

    def _rate(self, t: float, y: Array) -> Array:
        """Return ẏ. Errors are stored, since an exception cannot pass through LSODA cleanly."""
        if not self.failure:
            source_of_error = "parameters"
            try:
                X, source_of_error = self._row(t, y), "controller"
                U = self.feedback.control(X) if self.held is None else self.held
                source_of_error = "problem"
                rate = np.append(self.system.dynamics.rates(X, U), self.system.running_cost(X, U))
                if np.isfinite(rate).all():
                    return rate
                self.failure = f"{'ẋ' if np.isfinite(U).all() else 'the control'} is not finite"
            except Exception as error:
                self.failure = f"the {source_of_error} raised {error!r}"
        return np.zeros_like(y)

    def _jacobian(self, t: float, y: Array) -> Array:
        """Return the Jacobian of ẏ. No rate depends on the cost, so its row can stay zero."""
        J = np.zeros((len(y), len(y)))
        try:
            X = self._row(t, y)
            if self.held is None:
                U, jacobian = self.feedback.linearize(X)
            else:
                U, jacobian = self.held, np.zeros((1, self.system.n_controls, len(y) - 1))
            J[:-1, :-1] = loop_jacobian(self.system, X, U, np.nan_to_num(jacobian))[0]
        except Exception as error:
            self.failure = f"the problem raised {error!r}"
        return np.nan_to_num(J)

    def _record(self, t: float, x: Array, interpolant: Callable[[], Any] | None) -> None:
        if self.system.constraints is not None:
            self._store_checkpoints(t, interpolant)
        times, states = [t], [x]
        if self.t_eval is not None:
            times = list(self.t_eval[len(self.times) : np.searchsorted(self.t_eval, t, "right")])
            states = [x] * len(times)
            if times and interpolant:
                states = list(self.system.set_point.state + interpolant()(times)[:-1].T)
        unknown = np.full(self.system.n_controls, np.nan)
        self.times += times
        self.states += states
        self.inputs += [unknown if self.held is None else self.held[0]] * len(times)
