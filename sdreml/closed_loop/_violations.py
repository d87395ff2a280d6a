"""The constraint violations in a report: their statistics and notes.

Every initial state that itself satisfies the constraints counts, whether or not the solver found a
feasible trajectory from it. The solver is local, so its failure does not show that a violation is
unavoidable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._loops.outcome import Outcome
from .._system import System
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._system.rows import violates_constraints
from .._utils import Array, brief
from ._report import Evaluation
from ._statistics import fraction, lower_bound
from ._table import Remark, list_violations


def violation_sizes(system: System, largest_values: Array) -> Array:
    """Convert the largest normalised constraint values to violations, in the user's units."""
    if system.constraints is None:
        return largest_values
    with np.errstate(over="ignore"):  # a trajectory may have diverged
        return (
            np.where(largest_values > CONSTRAINT_TOLERANCE, largest_values, 0.0)
            * system.constraints.ranges
        )


def describe_violations(system: System, largest_values: Array) -> str:
    """Name each constraint that some trajectory violates, with its largest violation."""
    largest = violation_sizes(system, largest_values).max(axis=0, initial=0.0)
    return list_violations(system.constraint_names, largest)


def with_violations(
    row: Evaluation, system: System, outcome: Outcome, others: Sequence[Outcome] = ()
) -> Evaluation:
    """Add the constraint statistics. `others` count only toward the worst violations."""
    satisfied = outcome.kept[~violates_constraints(system, outcome.starts)]
    initial_states = np.vstack([part.starts for part in (outcome, *others)])
    largest_values = np.vstack([part.peaks for part in (outcome, *others)])
    counts = ~violates_constraints(system, initial_states)
    initial_states, largest_values = initial_states[counts], largest_values[counts]
    is_violated = (largest_values > CONSTRAINT_TOLERANCE).any()
    return replace(
        row,
        constraint_names=system.constraint_names,
        kept_fraction=1.0 if system.constraints is None else fraction(satisfied),
        kept_lower_bound=lower_bound(int(satisfied.sum()), len(satisfied)),
        worst_violations=violation_sizes(system, largest_values).max(axis=0, initial=0.0),
        violations=violation_sizes(system, outcome.peaks),
        kept=outcome.kept,
        worst_violation_start=initial_states[largest_values.max(axis=1).argmax()]
        if is_violated
        else np.empty(0),
    )


def about_constraints(system: System, result: Evaluation, outcome: Outcome) -> Iterator[str]:
    """Report from how many initial states the law violates a constraint, and by how much."""
    if system.constraints is None:
        return
    counts = ~violates_constraints(system, outcome.starts)
    total, n_violating = int(counts.sum()), int((counts & ~outcome.kept).sum())
    if result.worst_violations.any():
        where = f"{n_violating} of {total} initial states"
        if not n_violating:
            where = f"an initial state other than the {total} in the table"
        yield (
            f"The controller violates a constraint from {where}: "
            f"{list_violations(result.constraint_names, result.worst_violations)}. The worst "
            f"initial state seen is {brief(result.worst_violation_start)}."
        )
        if n_violating and result.feasible is not None and not result.feasible[counts].all():
            yield from _about_feasible(system, result.feasible, outcome)
    elif n_unconverged := int((counts & ~outcome.settled).sum()):
        yield (
            f"No constraint violation was seen, but from {n_unconverged} of {total} initial "
            "states the closed loop did not converge, so one may come after the simulation ended."
        )
    elif total:
        bound = np.floor(1000 * result.kept_lower_bound) / 10
        yield Remark(
            f"The controller satisfies every constraint from all {total} initial states, and so "
            f"from at least {bound:g}% with 95% confidence."
        )
    if not counts.all():
        text = (
            f"{(~counts).sum()} of {len(counts)} initial states violate a constraint from the "
            "outset. They are left out of the costs, and of the constraint statistics. One "
            f"is x = {brief(outcome.starts[~counts][0])}."
        )
        yield Remark(text) if total else text


def _about_feasible(system: System, is_feasible: Array, outcome: Outcome) -> Iterator[str]:
    """Report separately the violations that are known to be avoidable."""
    if not is_feasible.any():
        return
    n_violating = (is_feasible & ~outcome.kept).sum()
    sizes = f": {describe_violations(system, outcome.peaks[is_feasible])}" if n_violating else ""
    yield (
        f"A feasible trajectory was found from {is_feasible.sum()} initial states. The controller "
        f"violates a constraint from {n_violating or 'none'} of those{sizes}."
    )


def about_unsolved(system: System, result: Evaluation, outcome: Outcome) -> Iterator[str]:
    """Report the initial states with no feasible trajectory found, and the law's violations."""
    if result.feasible is None:
        return
    is_unsolved = ~result.feasible & ~violates_constraints(system, outcome.starts)
    if not is_unsolved.any():
        return
    is_violating = is_unsolved & ~outcome.kept
    example = outcome.starts[is_violating if is_violating.any() else is_unsolved][0]
    text = (
        f"From {is_unsolved.sum()} of {len(is_unsolved)} initial states no feasible trajectory was "
        f"found, such as x = {brief(example)}."
    )
    if is_violating.any():
        text += (
            f" The controller violates a constraint from {is_violating.sum()} of them: "
            f"{describe_violations(system, outcome.peaks[is_violating])}."
        )
    yield f"{text} The solver is local, so one may still exist. The cost ratios leave them out."


def about_avoidable(system: System, outcome: Outcome) -> Iterator[str]:
    """Report the worst violation that a search found where a feasible trajectory is known."""
    yield (
        "No feasible trajectory was found from the initial state of the search's worst violation. "
        "Among the initial states with one, the worst violation found is from "
        f"{brief(outcome.starts[0])}: {describe_violations(system, outcome.peaks)}."
    )
