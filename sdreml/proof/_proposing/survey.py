"""Simulate the closed loop, to estimate its region of attraction and get training data for V."""

from dataclasses import dataclass

import numpy as np

from ..._loops.ensemble import run_ensemble
from ..._loops.feedback import Feedback
from ..._system import Box, System
from ..._system.rows import with_steady_previous
from ..._utils import Array
from .._trusted.lyapunov import Lyapunov

_N_TRAJECTORIES = 1200
# Some initial states lie outside the domain, by up to this fraction of its size.
_DOMAIN_EXTENSION = 0.15
# The working box is the bounding box of the converging trajectories, scaled by this factor.
_BOX_FACTOR = 1.25
# The same for the earlier inputs, which leaves room for the barriers that close V around them.
_PREVIOUS_FACTOR = 1.8
# Points with |z| below this fraction of its initial value are left out: the quadratic suits them.
_MIN_RELATIVE_NORM = 0.03
# The level is this quantile of the cost-to-go, over the initial states that converge.
_LEVEL_QUANTILE = 0.99


@dataclass(frozen=True, eq=False)
class Survey:
    """The results of the simulations, in whitened coordinates."""

    #: The initial states in the domain that converge and satisfy the constraints; their fraction.
    initial_states: Array
    converged_fraction: float
    #: Points on such trajectories, with the log of the cost-to-go ∫ |z|² + τ|z||ż| and its rate.
    #: The problem's cost is a poor guide where the state changes quickly at little cost.
    Z: Array
    log_values: Array
    log_rates: Array
    box: Box
    #: The range of each earlier input on those trajectories, less uₑ.
    previous: Box
    #: The decay rate of the slowest mode; per sample in discrete time.
    slowest: float

    @classmethod
    def of(
        cls,
        system: System,
        law: Feedback,
        whitening: Array,
        slowest: float,
        rng: np.random.Generator,
    ) -> "Survey | None":
        """Run the simulations. Return None if too few converge and satisfy the constraints."""
        domain = system.row_box
        scaling = 1 + _DOMAIN_EXTENSION * (np.arange(_N_TRAJECTORIES) % 3 == 0)[:, None]
        X0 = with_steady_previous(
            system, domain.center + scaling * (domain.uniform(_N_TRAJECTORIES, rng) - domain.center)
        )
        # With a loose tolerance, a trajectory along an active constraint would seem to violate it.
        tolerance = 3e-3 if system.constraints is None else 2e-4
        outcome = run_ensemble(system, law, X0, tolerance=tolerance, keep_paths=True)
        is_feasible, is_in_domain = outcome.settled & outcome.kept, scaling[:, 0] == 1
        if (is_feasible & is_in_domain).sum() < 10:
            return None
        rows = []
        for trajectory, is_good in zip(outcome.loops(system), is_feasible):
            # A trajectory whose angle converges a full turn away cannot lie in the sublevel set.
            Z = (
                trajectory.path.x
                - trajectory.path.x[0]
                + system.set_point.offset(trajectory.path.x[0])
            ) @ whitening.T
            if is_good and np.allclose(
                Z[-1], system.set_point.offset(trajectory.path.x[-1]) @ whitening.T
            ):
                rows.append(_cost_to_go(system, Z, whitening, trajectory.path.h, slowest))
        if not rows:
            return None
        table, n = np.vstack(rows), len(whitening)
        level = np.quantile([points[0, n] for points in rows], _LEVEL_QUANTILE)
        offsets = table[:, :n] @ np.linalg.inv(whitening).T
        x, earlier = np.hsplit(offsets, [system.layout.n_plant_states])
        previous = Box(earlier.min(axis=0), earlier.max(axis=0))
        # The box holds each state with any of those inputs.
        of_x, of_previous = np.hsplit(whitening, [x.shape[1]])
        centres = x @ of_x.T + of_previous @ previous.center
        reach = _PREVIOUS_FACTOR * np.abs(of_previous) @ previous.scale
        low, high = centres.min(axis=0) - reach, centres.max(axis=0) + reach
        furthest = np.maximum(-low, high)
        sides = np.minimum(low, -0.1 * furthest), np.maximum(high, 0.1 * furthest)
        return cls(
            initial_states=system.set_point.offset(X0[is_feasible & is_in_domain]) @ whitening.T,
            converged_fraction=float(is_feasible[is_in_domain].mean()),
            Z=table[:, :n],
            log_values=table[:, n] - level,
            log_rates=table[:, n + 1],
            box=Box(*(_BOX_FACTOR * side for side in sides)),
            previous=previous,
            slowest=slowest,
        )

    def draw(
        self, lyapunov: Lyapunov, hard_points: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return points of the working box and its faces, and more in and near the sublevel set."""
        box, part, n = self.box, count // 6, self.Z.shape[1]

        def around(Z: Array, size: int, widest: float) -> Array:
            chosen = Z[rng.integers(len(Z), size=size)]
            spread = (
                np.linalg.norm(chosen, axis=1, keepdims=True) * widest * rng.random((size, 1)) ** 2
            )
            return chosen + spread * rng.normal(size=(size, n)) / n**0.5

        everywhere, faces, axes = (
            box.uniform(4 * part, rng),
            box.uniform(part, rng),
            rng.integers(n, size=part),
        )
        faces[np.arange(part), axes] = np.array(box.sides)[rng.integers(2, size=part), axes]
        known = np.vstack([everywhere, around(self.Z, 2 * part, 0.6)])
        inside = np.vstack([known[lyapunov.log_value(known) < 0.3], self.initial_states])
        shrunk = around(inside, part, 0.3) * rng.random((part, 1)) ** 1.5
        parts = (
            everywhere[:part],
            faces,
            shrunk,
            around(inside, 2 * part, 0.4),
            around(hard_points, part, 0.15),
            self._as_simulated(part // 2, rng),
        )
        return np.clip(np.vstack(parts), *box.sides)

    def _as_simulated(self, count: int, rng: np.random.Generator) -> Array:
        """Return initial states and points of trajectories, without noise.

        With earlier inputs those lie on thin sheets, on which V could otherwise fail unseen.
        """
        first, second = self.initial_states[rng.integers(len(self.initial_states), size=(2, count))]
        between = first + rng.uniform(-0.1, 0.3, (count, 1)) * (second - first)
        return np.vstack([between, self.Z[rng.integers(len(self.Z), size=count)]])


def plant_distances(changes: Array, whitening: Array, n_plant_states: int) -> Array:
    """Return the lengths of changes of z, without those of earlier inputs.

    These jump in one sample, however short that is, and V need not fall in proportion.
    """
    of_plant = (changes @ np.linalg.inv(whitening).T)[:, :n_plant_states]
    return np.linalg.norm(of_plant @ whitening[:, :n_plant_states].T, axis=1)


def _cost_to_go(system: System, Z: Array, whitening: Array, h: Array, slowest: float) -> Array:
    """Return rows (z, log V, its rate) along one closed-loop trajectory."""
    size, h = np.linalg.norm(Z, axis=1), h / (system.timing.sample_time or 1.0)
    mean = (size[:-1] + size[1:]) / 2
    distances = plant_distances(np.diff(Z, axis=0), whitening, system.layout.n_plant_states)
    costs = slowest * h * mean**2 + mean * distances
    values = np.append(np.cumsum(costs[::-1])[::-1], 0.0) + size[-1] ** 2 + 1e-300
    rates = np.gradient(np.log(values), np.append(0.0, np.cumsum(h)))
    if system.timing.sample_time is not None:
        rates[:-1] = np.diff(np.log(values))
    return np.column_stack([Z, np.log(values), rates])[size >= _MIN_RELATIVE_NORM * size[0]]
