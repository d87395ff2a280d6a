"""Simulate one closed-loop trajectory of a sampled problem."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._loops.feedback import Feedback
from .._loops.timing import Clock
from .._system import System
from .._system.rows import with_steady_previous
from .._utils import Array
from .._utils.times import TIME_TOLERANCE
from ._run import Scenario, run_continuous
from ._trajectory import Trajectory
from ._violations import violation_sizes

# The distance at which the state has diverged, in half-widths of the domain.
_DIVERGED = 1e6


class Firmware(Feedback):
    """A sampled law as a function of the plant's state. Each call is a sample, and stores u."""

    def __init__(self, system: System, law: Feedback, scenario: Scenario) -> None:
        super().__init__(system.unsampled)
        self._law, self._sampling, self._schedule = law, system.flow.sampling, scenario.schedule
        self._previous, self._n_calls = scenario.previous[None], 0
        self._layout, self.input_change_cost = system.layout, 0.0

    def request(self, X: Array) -> Array:
        layout = self._layout
        Z = layout.with_previous(X, self._previous)
        U = self._law.control(_with_window(self._law.system, Z, self._schedule, self._n_calls))
        self._n_calls += 1
        self.input_change_cost += float(np.sum(self._sampling.input_change_cost(layout, Z, U)))
        self._previous = layout.next_previous(self._previous, U)
        return U


def _with_window(
    system: System, Z: Array, schedule: Callable[[float], Array], number: int
) -> Array:
    """Append the later p of the window to the row of that sample."""
    later = number + 1 + np.arange(system.layout.n_preview)
    return np.concatenate([Z[0], *map(schedule, later * system.flow.sampling.period)])[None]


def with_sample_clock(system: System, scenario: Scenario) -> Scenario:
    """Add the problem's sample time and delay. The previous input defaults to its steady state."""
    previous, sampling = scenario.previous, system.flow.sampling
    if not previous.size:
        equilibrium = np.concatenate([system.set_point.state, scenario.schedule(0.0)])[None]
        previous = system.layout.split(with_steady_previous(system, equilibrium))[1][0]
    before = previous.reshape(-1, system.n_controls) if previous.size else None
    clock = Clock(sampling.period, sampling.delay, before=before)
    return scenario._replace(previous=previous, clock=clock)


def run_zero_order_hold(system: System, law: Feedback, scenario: Scenario) -> Trajectory:
    """Integrate the plant's ODE under a sampled law, and add the cost of the input changes."""
    firmware = Firmware(system, law, scenario)
    trajectory = run_continuous(system.unsampled, firmware, scenario)
    return replace(trajectory, cost=trajectory.cost + firmware.input_change_cost)


@np.errstate(all="ignore")
def run_discrete_time(system: System, law: Feedback, scenario: Scenario) -> Trajectory:
    """Iterate a discrete-time model. Each output time gets the last sample at or before it."""
    flow, period = system.flow, system.flow.sampling.period
    z, t_eval = np.append(scenario.x0, scenario.previous), scenario.t_eval
    n_samples, rows, inputs = int(scenario.t_final / period + TIME_TOLERANCE), [], []
    cost, largest_values, status, message = (
        0.0,
        np.full(len(system.constraint_names), -np.inf),
        "finished",
        "",
    )
    for k in range(n_samples + 1):
        Z = np.concatenate([z, scenario.schedule(k * period)])[None]
        try:
            U = law.control(_with_window(system, Z, scenario.schedule, k))
            sample = flow.of_rows(Z, U)
        except Exception as error:  # the controller and the model may fail in any way
            if not k:
                raise
            status, message = "failed", f"At t = {k * period:.6g}, {error!r} was raised."
            break
        rows.append(Z[0])
        inputs.append(system.layout.input_of_age(Z, U, system.timing.first_input_age)[0])
        largest_values, cost, z = (
            np.maximum(largest_values, flow.largest_constraints(Z, U, sample)[0]),
            cost + sample.cost[0] * (k < n_samples),
            z + sample.change[:, 0],
        )
        if not system.scales.distance(Z)[0] < _DIVERGED or not np.isfinite(z).all():
            status = "diverged" if system.scales.distance(Z)[0] > 10 else "failed"
            message = (
                f"At t = {k * period:.6g}, the next state is not finite, or is far beyond the "
                "domain."
            )
            break
    t = (
        period * np.arange(len(rows))
        if t_eval is None
        else t_eval[t_eval < len(rows) * period * (1 - TIME_TOLERANCE)]
    )
    chosen = (t / period + TIME_TOLERANCE).astype(int)
    x, _, p = system.layout.split(np.array(rows)[chosen])
    trajectory = Trajectory(t, x, np.array(inputs)[chosen], float(cost), status, message)
    trajectory = replace(
        trajectory,
        violations=violation_sizes(system, largest_values),
        state_bounds=system.state_bounds,
    )
    if system.parameters is None:
        return trajectory
    return replace(
        trajectory,
        parameters=p,
        set_point=np.array(system.unsampled.set_point.state_at(np.hstack([x, p]))),
    )
