"""The optimal trajectories that are known so far, and where more are needed."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from .._loops.ensemble import default_horizon, run_ensemble
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED
from .._system import System
from .._utils import Array
from ..datasets._optimal import Rows, join, label_starts
from ..optimal._screen import rough_excess

# A start gets neighbours at about these distances, in half-widths of the domain.
_NEAR, _LESS_NEAR = 0.02, 0.2
# The rows of a trajectory on which the law did badly weigh up to this many others.
_MOST_WEIGHT = 8.0
# Starts to solve before the clock is first read.
_FIRST_BATCH = 24
# At most so many new starts go around each known start from which the law is poor.
_MOST_NEIGHBOURS = 8
# This share of them lies on the law's own path: in its early part, and not too far out.
_ON_PATH_SHARE = 0.5
_EARLY_PART = 0.6
_MOST_DISTANCE = 3


@dataclass(eq=False)
class Trajectory:
    rows: Rows
    weight: float = 1.0


@dataclass(eq=False)
class TrainingSet:
    system: System
    target: str
    rng: np.random.Generator
    n_jobs: int | None
    trajectories: list[Trajectory] = field(default_factory=list)
    n_tried: int = 0

    def add(self, starts: Array, laws: list[Feedback], deadline: float) -> list[Trajectory]:
        """Solve from as many of the starts as there is time for, and keep the answers."""
        added: list[Trajectory] = []
        began, done = time.monotonic(), 0
        count = len(starts) if deadline == math.inf else _FIRST_BATCH
        while count > 0 and done < len(starts):
            solved = self._solve(starts[done : done + count], laws)
            added += [Trajectory(rows) for rows in solved if rows is not None]
            done, now = done + len(solved), time.monotonic()
            count = int(min(len(starts), done * (deadline - now) / (now - began + 1e-9)))
        self.n_tried += done
        self.trajectories += added
        return added

    def training_data(self) -> tuple[Array, Array, Array, Array]:
        """Return X, y, grad_y and the sample weights."""
        weights = [np.full(len(item.rows.X), item.weight) for item in self.trajectories]
        return *join([item.rows for item in self.trajectories]), np.concatenate(weights)

    def learn_from(
        self,
        law: Feedback,
        excess: Array,
        *,
        unseen: Array,
        allowed: float,
        count: int,
        deadline: float,
    ) -> None:
        """Act on the law's `excess` on each known trajectory, with up to `count` new starts.

        Half of them are those of the `unseen` starts from which the law looks worst. The others
        lie around the known starts from which it is worst.
        """
        known = list(self.trajectories)
        for item, share in zip(known, excess):
            if share > allowed:
                item.weight = min(2 * item.weight, _MOST_WEIGHT)

        starts = self._suspects(law, unseen, count // 2)
        worst = [known[i] for i in np.argsort(-excess)[: count // 4] if excess[i] > allowed]
        if worst:
            around = self._around(
                starts_of(worst, self.system), law, min(count // 2, _MOST_NEIGHBOURS * len(worst))
            )
            starts = self.rng.permutation(np.vstack([starts, around]))
        self.add(starts, [law], deadline)

    def _suspects(self, law: Feedback, starts: Array, count: int) -> Array:
        excess = rough_excess(self.system, law, starts)
        # Lost starts may be infeasible, which is slow to find out and teaches nothing.
        lost = np.flatnonzero(np.isinf(excess))[: count // 3]
        poor = np.argsort(-np.nan_to_num(excess, posinf=-1.0))[: count - len(lost)]
        return starts[np.union1d(lost, poor)]

    def _around(self, starts: Array, law: Feedback, count: int) -> Array:
        """Return neighbours of the starts, and states that the law itself goes through from them.

        A law that errs leaves the optimal trajectories, and meets states that no label covers.
        """
        system, domain, rng = self.system, self.system.row_box, self.rng
        horizon = default_horizon(system)
        paths = run_ensemble(system, law, starts, horizon, tolerance=1e-2, keep_paths=True).paths()
        chosen = np.empty((count, system.n_columns))
        for row, i in enumerate(np.resize(np.arange(len(starts)), count)):
            distance = system.distance(paths[i].x)
            away = paths[i].x[(distance > SETTLED) & (distance < _MOST_DISTANCE)]
            path = list(away) or [starts[i]]
            if rng.random() < _ON_PATH_SHARE:
                chosen[row] = path[int(len(path) * _EARLY_PART * rng.random())]
            else:
                radius = np.exp(rng.uniform(np.log(_NEAR), np.log(_LESS_NEAR)))
                shift = radius * domain.scale * rng.uniform(-1, 1, system.n_columns)
                reach = np.minimum(domain.low, starts[i]), np.maximum(domain.high, starts[i])
                chosen[row] = np.clip(starts[i] + shift, *reach)
        return chosen

    def _solve(self, starts: Array, laws: list[Feedback]) -> list[Rows | None]:
        return label_starts(
            self.system, starts, self.target, laws=laws, rng=self.rng, n_jobs=self.n_jobs
        )


def starts_of(trajectories: list[Trajectory], system: System) -> Array:
    return np.reshape([item.rows.X[0] for item in trajectories], (-1, system.n_columns))


def costs_of(trajectories: list[Trajectory]) -> Array:
    return np.array([item.rows.cost for item in trajectories])
