"""Labels from optimal trajectories, and the sampling of their initial states."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .._loops.outcome import Loop
from .._system import System
from .._system.rows import with_steady_previous
from .._system.sampled.delay import LongDelay
from .._utils import Array, brief
from .._utils.parallel import Bar
from .._utils.validation import mask_rows
from ..optimal._delays import committed_peaks
from ..optimal._result import FEASIBILITY_TOLERANCE, Result, Status
from ..optimal._solution import no_optimum, warn_if_unconverged
from ..optimal._stack import Solver
from ..optimal._transcription import Transcription
from ._labels import labels_along
from ._resampling import resample
from ._sampling import BoxSampler, draw_allowed

#: More rows per trajectory would cost nothing to label, but would be nearly redundant.
ROWS_PER_TRAJECTORY = 20
# With n states, the fraction of initial states along costly directions is n/(n + 16), at most 0.6.
# In many dimensions, a uniform sample of the box has hardly any component along those directions.
_N_STATES_AT_HALF, _MAX_COSTLY_FRACTION = 16, 0.6
# The minimum distance of such a state from the equilibrium, as a fraction of that to the boundary.
_MIN_DISTANCE = 0.3
# The fraction of initial states whose previous input is not uₑ, and also the fraction of the
# input's range from which it is then drawn.
_DISTURBED_FRACTION = 0.3
# Sampling stops after this many states without a feasible trajectory found, per trajectory wanted.
_MAX_INFEASIBLE = 20


class Rows(NamedTuple):
    """Labelled states along one trajectory, and the optimal cost from its initial state."""

    X: Array
    y: Array
    grad: Array
    #: Whether each row's `grad` is a true derivative, and not an estimate.
    is_trusted: Array
    cost: float
    is_converged: bool
    #: `cost` excludes the price of any violation. This is the part of `cost` that is
    #: due to the constraint tightening.
    tightening_cost: float
    #: The largest value of each normalised constraint.
    largest_values: Array

    @property
    def satisfies_constraints(self) -> bool:
        return bool((self.largest_values <= FEASIBILITY_TOLERANCE).all())


class Sampler(Protocol):
    def draw(self, count: int) -> Array:
        """Return initial states that satisfy the constraints."""


class InitialStateSampler:
    """Draws initial states over the box and, for the default samplings, along costly directions."""

    def __init__(self, system: System, sampling: str, rng: np.random.Generator) -> None:
        is_mixed, n = sampling in ("radial", "trajectory"), system.n_states
        for_box, self._rng = rng.spawn(2)
        self._box = BoxSampler(system, "halton" if is_mixed else sampling, for_box)
        self._costly_fraction = min(n / (n + _N_STATES_AT_HALF), _MAX_COSTLY_FRACTION) * is_mixed
        self._system = system

    def draw(self, count: int) -> Array:
        return draw_allowed(self._system, self._draw_any, count)

    def _draw_any(self, count: int) -> Array:
        is_costly = self._rng.random(count) < self._costly_fraction
        initial_states = np.empty((count, self._system.layout.n_columns))
        initial_states[~is_costly] = self._box.draw(int((~is_costly).sum()))
        initial_states[is_costly] = self._costly(int(is_costly.sum()))
        # Most trajectories begin with the steady-state input as the previous input. The others
        # cover the previous inputs that occur after a disturbance.
        fraction = (
            _DISTURBED_FRACTION * (self._rng.random((count, 1)) < _DISTURBED_FRACTION)
            if self._system.timing.is_sampled
            else 1.0
        )
        steady = with_steady_previous(self._system, initial_states)
        return steady + fraction * (initial_states - steady)

    def _costly(self, count: int) -> Array:
        """Draw states along directions with a covariance between Π^½ and Π², toward the edge."""
        system, domain, rng = self._system, self._system.domain, self._rng
        equilibria = system.set_point.equilibria(system.row_box.uniform(count, rng))
        state = equilibria[:, : system.n_states]
        values, axes = np.linalg.eigh(system.lqr.nominal.P * np.outer(domain.scale, domain.scale))
        variances = np.abs(values) / (np.abs(values).max() or 1.0) + 1e-12
        deviations = variances ** rng.uniform(0.25, 1.0, (count, 1))
        directions = (deviations * rng.normal(size=(count, system.n_states))) @ axes.T
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        room = np.where(directions > 0, domain.high - state, state - domain.low)
        return system.layout.shifted(
            equilibria, rng.uniform(_MIN_DISTANCE, 1, (count, 1)) * directions * room
        )


def label_initial_states(
    solver: Solver,
    initial_states: Array,
    target: str,
    *,
    n_rows: int = ROWS_PER_TRAJECTORY,
    known: list[list[Loop]] | None = None,
    bar: Bar | None = None,
) -> list[Rows | Status]:
    """Return `n_rows` labelled rows for each initial state, or the reason for the failure."""
    results = []
    for rows in solver.solve(
        initial_states, partial(_pick_rows, solver.system, target, n_rows), known
    ):
        results.append(rows)
        if bar and isinstance(rows, Rows):
            bar.update()
    return results


def count_trajectories(n_samples: int, n_required: int) -> tuple[int, int]:
    """Return the number of trajectories and the rows per trajectory, for at least `n_required`."""
    if n_required > n_samples:
        raise ValueError(
            f"starts has {n_required} rows, and each needs a sample; got n_samples={n_samples}. "
            f"Raise n_samples, preferably to {ROWS_PER_TRAJECTORY * n_required}."
        )
    n_rows = min(ROWS_PER_TRAJECTORY, n_samples // max(1, n_required))
    return math.ceil(n_samples / n_rows), n_rows


def fill_trajectories(
    required: Array,
    count: int,
    sampler: Sampler,
    label: Callable[[Array], list[Rows | Status]],
    on_failure: str,
) -> list[Rows]:
    """Label `count` trajectories, beginning with those from the `required` initial states."""
    initial_states = np.vstack([required, sampler.draw(count - len(required))])
    results = label(initial_states)
    n_infeasible = 0

    def failures() -> dict[int, Status]:
        return {
            i: rows if isinstance(rows, Status) else Status.LOCALLY_INFEASIBLE
            for i, rows in enumerate(results)
            if isinstance(rows, Status) or not rows.satisfies_constraints
        }

    def redraw(rows: list[int]) -> list[int]:
        initial_states[rows] = sampler.draw(len(rows))
        for row, found in zip(rows, label(initial_states[rows])):
            results[row] = found
        return list(failures())

    # Most domains contain states from which no feasible trajectory is found. Replace those.
    while infeasible := [
        i
        for i, cause in failures().items()
        if cause is Status.LOCALLY_INFEASIBLE and i >= len(required)
    ]:
        n_infeasible += len(infeasible)
        if n_infeasible > _MAX_INFEASIBLE * max(count, 5):
            raise no_optimum(initial_states, failures(), "check the signs of the constraints")
        redraw(infeasible)
    if (failed := failures()) and on_failure == "raise":
        raise no_optimum(initial_states, failed, 'pass on_failure="resample" to replace them')
    if failed:
        resample(
            list(failed),
            count,
            redraw=redraw,
            # Under tight limits, the search may fail from most of a box.
            max_failure_fraction=0.8,
            make_error=lambda reason: no_optimum(
                initial_states, failures(), f"check the model. {reason[:-1]}"
            ),
            example=(
                f"No optimal trajectory was found from x = {brief(initial_states[min(failed)])}."
            ),
        )
    found = [rows for rows in results if isinstance(rows, Rows)]
    unconverged = np.array([rows.X[0] for rows in found if not rows.is_converged])
    warn_if_unconverged(unconverged, count, "Rows of grad_y that cannot be trusted are masked.")
    return found


def join(trajectories: list[Rows]) -> tuple[Array, Array, Array]:
    X, y, grad, is_trusted = (np.concatenate(part) for part in list(zip(*trajectories))[:4])
    return X, y, mask_rows(grad, ~is_trusted)


def _pick_rows(
    system: System, target: str, n_rows: int, transcription: Transcription, results: list[Result]
) -> list[Rows | Status]:
    found = [result for result in results if result.is_found]
    labels = iter(labels_along(system, target, n_rows, transcription, found))

    def rows_of(result: Result) -> Rows:
        X, y, grad, is_trusted = next(labels)
        largest_values = result.largest_values
        if (delay := LongDelay.of(system)) is not None:
            largest_values = np.maximum(
                largest_values, committed_peaks(system, delay.predict(X[:1]))[0]
            )
        elif system.constraints is not None:
            at_first = system.constraints.normalized(
                system.layout.present(X[:1]), result.path.u[:1]
            )[0]
            largest_values = np.maximum(largest_values, at_first)
        return Rows(
            X=system.set_point.canonical(X),
            y=y,
            grad=grad,
            is_trusted=is_trusted,
            cost=result.committed_cost + result.cost - result.penalty,
            is_converged=result.is_converged,
            tightening_cost=result.tightening_cost,
            largest_values=largest_values,
        )

    return [rows_of(result) if result.is_found else result.status for result in results]
