"""Laws with preview and with long delays, against IPOPT with the whole signal known."""

import warnings

import numpy as np
from _common import begin, c_bytes, header, row, timed
from _previewed import ARM, CASES
from _trials import cpu_timed
from _whole_signal import WholeSignal

from sdreml import learn_controller, lqr_controller, solve_optimal

LENGTH, N_SAMPLES = 100, 220


def random_signal(case, rng):
    """Steps, ramps or a sine. These are not the signals that sdreml draws for training."""
    (low,), (high,) = case.options["parameters"]
    samples, knots = np.arange(LENGTH), np.cumsum([0, *rng.integers(10, 40, 10)])
    levels = rng.uniform(-1, 1, len(knots))
    sine = rng.uniform(0.2, 1) * np.sin(2 * np.pi * (samples / rng.uniform(30, 100) + rng.random()))
    kinds = (
        levels[np.searchsorted(knots, samples, "right")],
        np.interp(samples, knots, levels),
        sine,
    )
    return (low + (high - low) * (1 + kinds[rng.integers(3)]) / 2)[:, None]


class SignalTrials:
    """Signals that IPOPT finds feasible, each from the steady state of its first p."""

    def __init__(self, case, count, delay=0):
        family, rng = case.family(), np.random.default_rng(1)
        self.reference, found = WholeSignal(case, N_SAMPLES, delay), []
        while len(found) < count:
            signal = random_signal(case, rng)
            (x, u), (last, _) = family.at(signal[0]).equilibrium, family.at(signal[-1]).equilibrium
            pending = np.tile(u, (delay, 1))
            if np.isfinite(cost := self.reference.optimum(x, signal, last, pending)):
                # An economic cost counts from that of the best steady state at each sample.
                members = map(family.at, signal) if family.steady_cost > 1e-12 else []
                steady = np.array([member.steady_cost for member in members] or [0.0])
                floor = case.sample_time * self.reference.held(steady, N_SAMPLES).sum()
                found.append((x, signal, pending, cost, floor))
        self.states, self.signals, pending, self.costs, self.floors = map(np.array, zip(*found))
        self.pending, self.ranges = pending if delay else None, np.ptp(family.domain, axis=0)

    def cells(self, law, state):
        """Return the total cost over the optimum, and the worst violation of a limit on a state."""
        costs, peaks = self.reference.closed_loop(law, self.states, self.signals, self.pending)
        ratio = (costs - self.floors).sum() / (self.costs - self.floors).sum()
        return f"{ratio:.4f}", f"{max(peaks.max(), 0) / self.ranges[state]:.2%}"


class Blind:
    """A law that is told only the present p."""

    preview = 0

    def __init__(self, law):
        self._law = law

    def __call__(self, x, p, previous):
        return self._law(x, p, previous)


def main():
    small = begin(__doc__)
    count, timeout = (2, 1) if small else (50, None)
    limited_states = {"arm": 1, "car": 0, "tank": 0}
    header(
        "problem",
        "CPU, s",
        "converged",
        "cost ratio",
        "worst violation",
        "LQ preview and filter",
        "no preview",
    )
    for name, case in list(CASES.items())[: 1 if small else None]:
        problem, trials, state = case.problem(), SignalTrials(case, count), limited_states[name]
        result, seconds = cpu_timed(learn_controller, problem, timeout=timeout, random_state=0)
        others = lqr_controller(problem, safety_filter=True), Blind(result.controller)
        cells = (", ".join(trials.cells(law, state)) for law in others)
        converged = "yes" if result.converged else "no"
        row(name, f"{seconds:.0f}", converged, *trials.cells(result.controller, state), *cells)

    header(
        "arm, samples of delay",
        "solve, ms",
        "CPU, s",
        "bytes",
        "call, µs",
        "cost ratio",
        "worst violation",
    )
    for delay in (2,) if small else (0, 5, 20):
        problem = ARM.problem(delay=delay * ARM.sample_time, preview=ARM.preview + delay)
        trials = SignalTrials(ARM, count, delay)
        result, seconds = cpu_timed(learn_controller, problem, timeout=timeout, random_state=0)
        _, solving = timed(
            solve_optimal, problem, trials.states, signals=trials.signals, on_failure="nan"
        )
        compiled = result.controller.compile()
        arguments = (
            trials.states[0],
            trials.signals[0][: problem.preview + 1],
            trials.pending[0] if delay else None,
        )
        _, calling = timed(lambda: [compiled(*arguments) for _ in range(1000)])  # noqa: B023
        sizes = (
            f"{1e3 * solving / count:.0f}",
            f"{seconds:.0f}",
            f"{c_bytes(result.controller):,}",
            f"{1e3 * calling:.0f}",
        )
        row(delay, *sizes, *trials.cells(result.controller, limited_states["arm"]))


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged|The result is only LQR")
        main()
