"""What a report says of the constraints."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._loops.outcome import Outcome
from .._system import System
from .._system.constraints import KEPT
from .._utils import Array, brief
from ._figures import lower_bound, share
from ._report import Evaluation
from ._table import Remark


def in_own_units(system: System, peaks: Array) -> Array:
    """Return the excess of each constraint, from its peak in units of its range."""
    if system.constraints is None:
        return peaks
    return np.where(peaks > KEPT, peaks, 0.0) * system.constraints.ranges


def with_violations(
    row: Evaluation, system: System, outcome: Outcome, searched: Outcome | None = None
) -> Evaluation:
    """`searched` holds a feasible start that stays out of the statistics."""
    counts = ~system.breaks_constraints(outcome.starts) if row.feasible is None else row.feasible
    kept, peaks, starts = outcome.kept[counts], outcome.peaks[counts], outcome.starts[counts]
    if searched is not None:
        peaks, starts = np.vstack([peaks, searched.peaks]), np.vstack([starts, searched.starts])
    is_broken = (peaks > KEPT).any()
    return replace(
        row,
        constraint_names=system.constraint_names,
        kept_fraction=1.0 if system.constraints is None else share(kept),
        kept_lower_bound=lower_bound(int(kept.sum()), len(kept)),
        worst_violations=in_own_units(system, peaks).max(axis=0, initial=0.0),
        violations=in_own_units(system, outcome.peaks),
        kept=outcome.kept,
        worst_violation_start=starts[peaks.max(axis=1).argmax()] if is_broken else np.empty(0),
    )


def about_constraints(result: Evaluation) -> Iterator[str]:
    if not result.constraint_names or np.isnan(result.kept_fraction):
        return
    bound = np.floor(1000 * result.kept_lower_bound) / 10
    which = "starts, feasible or not" if result.feasible is None else "feasible starts"
    text = (
        f"The controller keeps every constraint from {result.kept_fraction:.1%} of the {which}, "
        f"and at least {bound:g}% with 95% confidence."
    )
    if not result.worst_violations.any():
        yield Remark(text)
        return
    pairs = zip(result.constraint_names, result.worst_violations)
    broken = ", ".join(f"{name} by up to {excess:.3g}" for name, excess in pairs if excess)
    yield f"{text} It breaks {broken}. The worst start is {brief(result.worst_violation_start)}."
