"""The statistics in one row of a report."""

from typing import NamedTuple

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import NEARBY, SETTLED, Loop, Outcome
from .._system import System
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._utils import Array

# A state has reversed direction if its total variation is more than this many times its range.
_REVERSAL_RATIO = 1.01


class Comparison(NamedTuple):
    """Costs against reference costs: infinite without convergence, NaN without a reference."""

    each: Array
    median: float
    worst: float


def cost_ratios(costs: Array, reference: Array) -> Comparison:
    """Divide the costs. Each is infinite or NaN where its trajectory does not converge."""
    is_known = np.isfinite(reference)
    each = np.where(np.isfinite(costs), 1.0, np.inf)
    np.divide(costs, reference, out=each, where=is_known & (reference != 0))
    return _summarized(each, is_known)


def cost_differences(costs: Array, reference: Array) -> Comparison:
    is_known = np.isfinite(reference)
    return _summarized(
        np.where(np.isfinite(costs), costs - np.nan_to_num(reference), np.inf), is_known
    )


def _summarized(each: Array, is_known: Array) -> Comparison:
    each[~is_known] = np.nan
    compared = each[is_known] if is_known.any() else np.array([np.nan])
    return Comparison(each=each, median=float(np.median(compared)), worst=float(compared.max()))


def fraction(mask: Array) -> float:
    return float(mask.mean()) if len(mask) else np.nan


def lower_bound(n_successes: int, n_trials: int) -> float:
    """Return the exact (Clopper–Pearson) one-sided 95 % lower bound on a fraction."""
    from scipy.special import betaincinv

    return float(betaincinv(n_successes, n_trials - n_successes + 1, 0.05)) if n_successes else 0.0


def offsets_and_amplitudes(system: System, outcome: Outcome) -> tuple[Array, Array]:
    """Return the offset and oscillation amplitude at the end of each trajectory: (N, n) each.

    They are measured over the last quarter of the simulation. Both are zero for a trajectory that
    was far from the set-point then, that had already converged, or that was still in a transient.
    A monotonic state has no amplitude, and its offset is the final one.
    """
    n, is_measured = (
        system.layout.n_plant_states,
        outcome.finished & ~outcome.cut_short & np.isfinite(outcome.late_lowest).all(axis=1),
    )
    for side in (outcome.late_lowest, outcome.late_highest):
        is_measured[is_measured] = system.scales.distance(side[is_measured]) <= NEARBY
    width = outcome.late_highest - outcome.late_lowest
    oscillates = is_measured[:, None] & (outcome.late_travel > _REVERSAL_RATIO * width)
    low = np.where(oscillates, outcome.late_lowest, outcome.ends)
    high = np.where(oscillates, outcome.late_highest, outcome.ends)
    offsets = np.abs(system.set_point.offset((low + high) / 2)) * is_measured[:, None]
    return offsets[:, :n], (high - low)[:, :n] / 2


def domain_excursions(system: System, outcome: Outcome, initial_states: Array) -> Array:
    """Return how far each trajectory left the domain, in half-widths: (N, n).

    The domain is first extended to include the initial state. The sign gives the side. A distance
    below the convergence tolerance counts as zero.
    """
    domain, initial_states = system.row_box, system.layout.present(initial_states)
    above = np.maximum(outcome.highest - np.maximum(domain.high, initial_states), 0) / domain.scale
    below = np.minimum(outcome.lowest - np.minimum(domain.low, initial_states), 0) / domain.scale
    furthest = np.where(above > -below, above, below)
    furthest[:, list(system.set_point.periodic)] = 0.0
    return np.where(np.abs(furthest) > SETTLED, furthest, 0.0)[:, : system.layout.n_plant_states]


def filtered_fraction(law: Feedback, trajectories: list[Loop]) -> float:
    """Return the fraction of the time away from the set-point for which a filter changes u."""
    if law.unfiltered is law or not trajectories:
        return 0.0
    X = np.vstack([law.system.layout.windows_along(own.path.x)[:-1] for own in trajectories])
    h = np.concatenate([own.path.h for own in trajectories])
    h = h * ((law.system.scales.distance(X) > SETTLED) | (law.system.layout.signal_lengths(X) > 0))
    return float(h @ law.is_filtered(X) / (h.sum() or 1.0))


def soft_violations(system: System, outcome: Outcome) -> Array:
    """Return each soft constraint's largest violation at the steps of each trajectory: (N, s)."""
    if system.soft is None or not (trajectories := outcome.loops(system)):
        return np.zeros((len(outcome.starts), len(system.soft.rows) if system.soft else 0))
    X = np.vstack([system.layout.plant_rows(own.path.x) for own in trajectories])
    violations = system.soft.violations(X, np.vstack([own.inputs for own in trajectories]))
    firsts = np.cumsum([0, *(len(own.path.x) for own in trajectories[:-1])])
    largest = np.fmax.reduceat(violations, firsts)
    return np.where(largest > CONSTRAINT_TOLERANCE * system.soft.rows.ranges, largest, 0.0)
