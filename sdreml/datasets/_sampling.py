"""Unbounded sequences of states, in which the first k are a representative sample for any k."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._loops.ensemble import run_ensemble
from .._loops.feedback import SDREFeedback
from .._loops.outcome import SETTLED
from .._system import System
from .._system.rows import violates_constraints
from .._utils import Array, warn
from .._utils.parallel import Bar, map_in_order

SAMPLINGS = ("radial", "halton", "sobol", "uniform", "trajectory")
# A power of two, as Sobol points need.
_BLOCK = 1024
_MAX_REDRAWS = 200
_STATES_PER_TRAJECTORY, _TRAJECTORIES_PER_JOB = 8, 64


def draw_allowed(system: System, draw: Callable[[int], Array], count: int) -> Array:
    """Return `count` rows from `draw`, leaving out those that violate a constraint."""
    X = draw(count)
    for _ in range(_MAX_REDRAWS):
        if not (is_violating := violates_constraints(system, X)).any():
            return X
        more = draw(max(count, _BLOCK))
        more = more[~violates_constraints(system, more)][: is_violating.sum()]
        X[np.flatnonzero(is_violating)[: len(more)]] = more
    raise ValueError(
        "Hardly any state drawn from domain satisfies the constraints. Shrink domain to the "
        "states that do."
    )


class BoxSampler:
    def __init__(self, system: System, sampling: str, rng: np.random.Generator) -> None:
        self._blocks = _blocks(system, sampling, rng)
        self._left = np.empty((0, system.layout.n_columns))

    def draw(self, count: int) -> Array:
        X = np.empty((count, self._left.shape[1]))
        filled = 0
        while filled < count:
            if not len(self._left):
                self._left = next(self._blocks)
            part, self._left = self._left[: count - filled], self._left[count - filled :]
            X[filled : filled + len(part)] = part
            filled += len(part)
        return X


def _blocks(system: System, sampling: str, rng: np.random.Generator) -> Iterator[Array]:
    from scipy.stats import qmc

    low, high = system.row_box.sides
    kind = {"radial": qmc.Halton, "halton": qmc.Halton, "sobol": qmc.Sobol}.get(sampling)
    engine = kind and kind(len(low), seed=int(rng.integers(2**32)))
    while True:
        unit = engine.random(_BLOCK) if engine else rng.random((_BLOCK, len(low)))
        X = low + (high - low) * unit
        if sampling == "radial":
            # Shrink a random one of each pair: every second Halton point is in the same half-box.
            rows = np.arange(0, _BLOCK, 2) + rng.integers(2, size=_BLOCK // 2)
            equilibria = system.set_point.equilibria(X[rows])
            X[rows] = equilibria + rng.random((len(rows), 1)) * (X[rows] - equilibria)
        yield X


class TrajectorySampler:
    """Draws a few states from each of many SDRE closed-loop trajectories from Halton points."""

    def __init__(self, system: System, rng: np.random.Generator, n_jobs: int | None):
        self._system, self._n_jobs = system, n_jobs
        for_initial_states, self._rng = rng.spawn(2)
        self._initial_states = BoxSampler(system, "halton", for_initial_states)

    def draw(self, count: int, bar: Bar | None = None) -> Array:
        X = np.empty((count, self._system.layout.n_columns))
        filled = n_unconverged = total = 0
        while filled < count:
            initial_states = self._initial_states.draw(
                -((filled - count) // _STATES_PER_TRAJECTORY)
            )
            groups = np.split(
                initial_states,
                range(_TRAJECTORIES_PER_JOB, len(initial_states), _TRAJECTORIES_PER_JOB),
            )
            jobs = zip(groups, self._rng.spawn(len(groups)))
            for states, n_failed in map_in_order(
                partial(_sample_trajectories, self._system), jobs, self._n_jobs
            ):
                part = states[: count - filled]
                X[filled : filled + len(part)] = part
                filled, n_unconverged = filled + len(part), n_unconverged + n_failed
                if bar:
                    bar.update(len(part))
            total += len(initial_states)
        if n_unconverged:
            warn(
                f"SDRE did not stabilise {n_unconverged} of {total} initial states, so each of "
                "them is the only sample from its trajectory. Try a smaller domain or wider "
                "control_bounds."
            )
        self._rng.shuffle(X)
        return self._system.set_point.canonical(X)


def _sample_trajectories(
    system: System, job: tuple[Array, np.random.Generator]
) -> tuple[Array, int]:
    initial_states, rng = job
    outcome = run_ensemble(
        system, SDREFeedback(system), initial_states, tolerance=1e-2, keep_paths=True
    )
    picked = []
    for (path, *_), settled in zip(outcome.loops(system), outcome.settled):
        # The integrator's steps are densest where the state changes fastest, as samples should be.
        moving = path.x[system.scales.distance(path.x) > SETTLED]
        states = moving if settled and len(moving) else path.x[:1]
        picked.append(rng.permutation(states)[:_STATES_PER_TRAJECTORY])
    return np.concatenate(picked), int((~outcome.settled).sum())
