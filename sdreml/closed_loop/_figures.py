"""The numbers in one row of a report."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._loops.ensemble import SETTLED, Outcome
from .._loops.feedback import STEP, Feedback, SDREFeedback, loop_jacobian
from .._utils.linalg import central_slopes
from .._utils.validation import Array
from ..problems._system import System


class Ratios(NamedTuple):
    """Costs over reference costs: infinite for a lost start, NaN where there is no reference."""

    each: Array
    median: float
    worst: float


def cost_ratios(costs: Array, reference: Array) -> Ratios:
    """Both are infinite or NaN where there is no settled loop."""
    is_known = np.isfinite(reference)
    each = np.where(np.isfinite(costs), 1.0, np.inf)
    np.divide(costs, reference, out=each, where=is_known & (reference != 0))
    each[~is_known] = np.nan
    compared = each[is_known] if is_known.any() else each
    return Ratios(each=each, median=float(np.median(compared)), worst=float(compared.max()))


def spectral_abscissa(system: System, law: Feedback) -> float:
    X = system.set_point.state[None]
    U, slopes = law.linearize(X)
    if not isinstance(law, SDREFeedback):
        # Richardson's step removes the h² term, by which a cubic law would look linear.
        slopes = (
            4 * slopes - central_slopes(law.control_or_nan, X, 2 * STEP * system.domain.scale)
        ) / 3
    J = loop_jacobian(system, X, U, slopes)[0]
    return float(np.linalg.eigvals(J).real.max()) if np.isfinite(J).all() else np.nan


def overshoots(system: System, outcome: Outcome, starts: Array) -> Array:
    """Return how far each loop went beyond the domain, and its start, in half-widths: (N, n).

    The sign tells the side. Less than the settling distance counts as zero.
    """
    domain = system.domain
    above = np.maximum(outcome.highest - np.maximum(domain.high, starts), 0) / domain.scale
    below = np.minimum(outcome.lowest - np.minimum(domain.low, starts), 0) / domain.scale
    furthest = np.where(above > -below, above, below)
    furthest[:, list(system.set_point.periodic)] = 0.0
    return np.where(np.abs(furthest) > SETTLED, furthest, 0.0)
