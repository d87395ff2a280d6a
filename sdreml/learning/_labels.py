"""The optimal trajectories that the law is fitted to. Rounds only ever add to them."""

from dataclasses import replace

import numpy as np

from .._loops.ensemble import run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED
from .._system import System
from .._system.sampled.preview import depends_on_p
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..datasets._optimal import ROWS_PER_TRAJECTORY, Rows, join, label_initial_states
from ..optimal._result import Status
from ..optimal._stack import ROWS_A_SOLVE, Solver
from ..runtime._filter.steps import enforced_by_filter, input_units
from ..runtime._output_stage import OutputStage
from ._options import LearnerOptions

# The fraction of the time left that one batch of labels may take.
_TIME_FRACTION = 0.35
# A constraint is active within this fraction of its range.
_ACTIVE = 3e-4
# In half-widths of the domain: where the move beyond a limit fades, and how far LQR's labels reach.
_FADING, _NEAR = 0.05, 0.03


def tightening_for(system: System, options: LearnerOptions, has_filter: bool) -> Array:
    """The filter meets a constraint on u exactly, so that needs no tightening."""
    if system.constraints is None:
        return np.empty(0)
    with_filter = np.where(system.constraints.is_mixed, 0.0, options.tightening)
    is_enforced = enforced_by_filter(system) if has_filter else False
    return np.where(is_enforced, with_filter, options.tightening_unfiltered)


def beyond_active_limits(system: System, X: Array, U: Array, distance: float) -> Array:
    """Return inputs that the filter projects on U, where a constraint on u is active.

    A fit to U itself would fall short of the limit half of the time, which costs in the first
    order. The inputs are moved along the outward normal, by `distance` times their typical size.
    """
    constraints, (count, m), X = system.constraints, U.shape, system.layout.present(X)
    if constraints is None:
        return U
    # The filter applies u after the delay, so only a constraint on u alone is known here.
    is_known = constraints.is_on_input if system.timing.first_input_age else constraints.is_mixed
    is_active = (constraints.normalized(X, U) > -_ACTIVE) & is_known & enforced_by_filter(system)
    if system.timing.n_predicted and system.layout.n_preview:
        is_active &= ~depends_on_p(system.unsampled, system.unsampled.constraints or constraints)
    if not is_active.any():
        return U
    slopes = np.nan_to_num(constraints.jacobian(X, U)[..., :m]) * input_units(system) ** 2
    lengths = np.linalg.norm(slopes / system.scales.input_scale, axis=2, keepdims=True)
    normal = (is_active[..., None] * slopes / (lengths + 1e-300)).sum(axis=1)
    # At the set-point itself, the law gives uₑ.
    squared = system.scales.distance(X).reshape(count, 1) ** 2
    moved = U + distance * squared / (squared + _FADING**2) * normal
    return np.clip(moved, *(system.actuator.sides_at(X) or (-np.inf, np.inf)))


class LabelStore:
    def __init__(self, solver: Solver, target: str, options: LearnerOptions) -> None:
        self._solver, self._target, self._overshoot = solver, target, options.overshoot
        layout = solver.system.layout
        #: That of the rows that are solved from.
        self.layout = replace(layout, n_preview=options.label_windows * layout.n_preview)
        self._n_rows = options.rows_for_preview if layout.n_preview else ROWS_PER_TRAJECTORY
        self._trajectories, self._weights = list[Rows](), list[float]()
        self._of_lqr: list[tuple[Array, ...]] = []

    def __len__(self) -> int:
        return len(self._trajectories)

    def add(self, starts: Array, law: Feedback, weight: float = 1.0) -> None:
        """Label the initial states, or as many as there is time for."""
        starts = self.layout.with_window(starts)
        results = paced(
            lambda rows: self._label(starts[rows], law),
            len(starts),
            fraction=_TIME_FRACTION,
            seconds_each=ROWS_A_SOLVE * seconds_per_row(law.system),
        )
        # A trajectory with a small, unavoidable violation teaches the law to recover.
        found = [rows for rows in results if isinstance(rows, Rows)]
        self._trajectories += found
        self._weights += [weight] * len(found)

    def add_lqr_near_set_points(self, count: int, rng: np.random.Generator) -> None:
        """Where a limit is active, optimal trajectories reach the set-point from one side only.

        In a family, nothing else would then fix the law's gain in the other directions.
        """
        system, box = self._solver.system, self._solver.system.parameters
        if self._target != "control" or box is None:
            return
        # Some p lie on the faces of their box, where the network has the fewest neighbours.
        fractions = np.clip(rng.uniform(-1.1, 1.1, (count, len(box.low))), -1, 1)
        offsets = rng.uniform(-_NEAR, _NEAR, (count, system.n_states)) * rng.random((count, 1))
        equilibria = system.set_point.equilibria_at(box.center + box.scale * fractions)
        X = system.layout.shifted(equilibria, offsets * system.domain.scale)
        requested, stage = system.lqr.control(X), OutputStage.of(system)
        slopes = stage.jacobian(X, requested, -system.lqr.at(X)[1])
        self._of_lqr.append(
            (system.layout.with_window(X), stage(X, requested), slopes, np.ones(count))
        )

    def _label(self, starts: Array, law: Feedback) -> list[Rows | Status]:
        """The law's closed loop is among the guesses."""
        outcome = run_until_plain(
            law.system, law.unfiltered, starts, near=SETTLED / 5, keep_paths=True
        )
        guesses = [[own] for own in outcome.loops(law.system)]
        solver = replace(self._solver, laws=[law.unfiltered])
        return label_initial_states(
            solver, starts, self._target, known=guesses, n_rows=self._n_rows
        )

    def training_data(self) -> tuple[Array, Array, Array, Array]:
        """Return X, y, grad_y and the sample weights."""
        weights = np.repeat(self._weights, [len(rows.X) for rows in self._trajectories])
        X, y, grad = join(self._trajectories)
        if self._target == "control":
            y = beyond_active_limits(self._solver.system, X, y, self._overshoot)
        if not self._of_lqr:
            return X, y, grad, weights
        X, y, grad, weights = map(np.ma.concatenate, zip((X, y, grad, weights), *self._of_lqr))
        return X.data, y.data, grad, weights.data
