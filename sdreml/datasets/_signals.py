"""Draw signals of p: pieces of the user's own, or a mix of steps, ramps and waves."""

import numpy as np

from .._system import System
from .._system.arguments import Signals
from .._system.rows import read_with_signals, signals_of, violates_constraints
from .._utils import Array
from ._optimal import Sampler
from ._sampling import draw_allowed

#: The signals on which a law is tested last for so many windows, and at least so many samples.
N_WINDOWS, MIN_SAMPLES = 4, 40
# The time between a signal's changes, in windows. It is drawn evenly in its logarithm.
_FASTEST_PACE, _SLOWEST_PACE = 0.4, 2.0
# The fraction of signals that use the whole box of p. The others use a random part of it.
_FULL_RANGE_FRACTION = 0.6
_MAX_REDRAWS = 1000


def read_typical_signals(system: System, signals: Signals | None) -> list[Array] | None:
    if signals is not None and not system.layout.n_preview:
        raise ValueError(
            "signals gives the windows that a law is to see, but problem has no preview. Use "
            "problem.sampled(sample_time, preview=...), or leave signals out."
        )
    return None if signals is None else signals_of(system, signals)


def trial_length(system: System) -> int:
    return max(N_WINDOWS * system.layout.n_preview, MIN_SAMPLES)


def draw_signals(
    system: System, recorded: list[Array] | None, count: int, length: int, rng: np.random.Generator
) -> Array:
    """Return an array (count, length, k)."""
    if recorded is not None:
        return _pieces(recorded, count, length, rng)
    assert system.parameters is not None
    shape, window = (
        (count * system.n_parameters, 1),
        max(system.layout.n_preview, MIN_SAMPLES / N_WINDOWS),
    )
    pace = window * _FASTEST_PACE * (_SLOWEST_PACE / _FASTEST_PACE) ** rng.random(shape)
    phases = rng.random(shape) + np.arange(length) / pace
    # Each signal passes through a random level at each whole phase.
    levels = np.clip(rng.uniform(-1.05, 1.05, (shape[0], int(phases.max(initial=0)) + 2)), -1, 1)
    before, after = (np.take_along_axis(levels, phases.astype(int) + i, axis=1) for i in (0, 1))
    steps, ramps = before, before + phases % 1 * (after - before)
    waves = rng.uniform(0.3, 1, shape) * np.sin(2 * np.pi * (phases / 3 + rng.random(shape)))
    unit = np.choose(rng.integers(3, size=shape), [steps, ramps, waves])

    size = np.where(rng.random(shape) < _FULL_RANGE_FRACTION, 1.0, rng.random(shape))
    unit = size * unit + (1 - size) * rng.uniform(-1, 1, shape)
    unit = unit.reshape(count, system.n_parameters, length).swapaxes(1, 2)
    box = system.parameters
    return np.clip(box.center + box.scale * unit, *box.sides)


def with_random_states(system: System, signals: list[Array], rng: np.random.Generator) -> Array:
    """Give each signal a uniform state of the domain that satisfies the constraints at first."""
    domain = system.unsampled.domain
    X, _ = read_with_signals(system, domain.uniform(len(signals), rng), signals)
    for _ in range(_MAX_REDRAWS):
        if not (is_violating := violates_constraints(system, X)).any():
            break
        X[is_violating, system.layout.x] = domain.uniform(is_violating.sum(), rng)
    return X


def _pieces(recorded: list[Array], count: int, length: int, rng: np.random.Generator) -> Array:
    """Cut pieces that begin at any sample alike. One that passes its signal's end holds that."""
    lengths = np.array([len(signal) for signal in recorded])
    ends, joined = np.cumsum(lengths), np.vstack(recorded)
    firsts = rng.integers(ends[-1], size=count)
    lasts = ends[np.searchsorted(ends, firsts, side="right")] - 1
    return joined[np.minimum(np.add.outer(firsts, np.arange(length)), lasts[:, None])]


class SignalSampler:
    """Gives the initial states of another sampler a signal of `length` samples each."""

    def __init__(
        self,
        system: System,
        states: Sampler,
        recorded: list[Array] | None,
        rng: np.random.Generator,
        *,
        length: int,
    ) -> None:
        self._system, self._states, self._recorded = system, states, recorded
        self._rng, self._length = rng, length

    def draw(self, count: int) -> Array:
        return draw_allowed(self._system, self._draw_any, count)

    def _draw_any(self, count: int) -> Array:
        system, layout, drawn = self._system, self._system.layout, self._states.draw(count)
        X = layout.with_signal(
            drawn, draw_signals(system, self._recorded, count, self._length, self._rng)
        )
        moved = system.set_point.state_at(X) - system.set_point.state_at(drawn)
        X[:, layout.previous] += moved[:, layout.previous]
        if system.limits is not None:
            sides = np.tile(system.limits.sides, layout.n_past_inputs)
            X[:, layout.previous] = np.clip(X[:, layout.previous], *sides)
        # A law that follows its signal is mostly near the set-point, so half of the states are.
        nearer = self._rng.random((count, 1)) * (self._rng.random((count, 1)) < 0.5)
        return layout.shifted(X, -np.sqrt(nearer) * system.set_point.offset(X))
