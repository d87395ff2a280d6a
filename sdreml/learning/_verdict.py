"""The verdict on the best law. Its violations come first, and then its cost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._system import System
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._system.rows import violates_constraints
from .._utils import Array, brief
from ..closed_loop import Evaluation
from ..closed_loop._preview import too_short
from ..closed_loop._table import list_violations
from ..closed_loop._violations import describe_violations
from ..runtime._filter.steps import enforced_by_filter, left_out_of_filter
from ._dagger import LQR, Dagger
from ._score import MIN_VALIDATED, SLIGHT_VIOLATION, TAIL_FACTOR, Score
from ._validation import Trials


class Verdict(NamedTuple):
    converged: bool
    message: str
    #: The message's first sentence, if the result is only LQR.
    only_lqr: str | None


class Circumstances(NamedTuple):
    #: The user's own initial states.
    required: Array
    has_filter: bool
    had_timeout: bool


def verdict_on(dagger: Dagger, evaluation: Evaluation, circumstances: Circumstances) -> Verdict:
    """Judge the best law by every trajectory of it that learning, or the report, has simulated."""
    system, (name, _, score, trials) = dagger.system, dagger.best
    only_lqr = _why_lqr(dagger, circumstances) if name == LQR else None
    violations = [*(_about_violations(system, trials) if trials else ())]
    if in_report := list_violations(evaluation.constraint_names, evaluation.worst_violations):
        violations.append(f"In the report, the law violates {in_report}.")
    if circumstances.has_filter and (left_out := left_out_of_filter(system)):
        violations.append(left_out)

    figures, shortfalls = (
        [],
        ["No optimal trajectory was found in the time given. Pass a longer timeout."],
    )
    if score is not None and trials is not None:
        figures = _about_costs(dagger, score)
        whole = Score(score.excess, np.append(score.peaks, _feasible_peaks(system, evaluation)))
        shortfalls = _shortfalls(dagger, whole, trials, circumstances)
        if shortfalls and evaluation.short_window_cost > dagger.tolerance:
            shortfalls.insert(0, too_short(system, evaluation.short_window_cost))
    opening = "Learning fell short." if shortfalls else "Converged."
    if not shortfalls and trials is not None and _violates_elsewhere(system, trials, evaluation):
        # A box often has corners from which no law is known to satisfy the constraints.
        opening = "Converged wherever a feasible trajectory was found."
    sentences = [only_lqr, opening, *violations, *figures, *shortfalls]
    return Verdict(not shortfalls, " ".join(filter(None, sentences)), only_lqr)


def _why_lqr(dagger: Dagger, circumstances: Circumstances) -> str:
    score, system = dagger.best.score, dagger.system
    is_filtered = circumstances.has_filter and enforced_by_filter(system).any()
    if len(dagger.history) > 1:
        reason = "no learned law did better"
    elif score is not None and score.leaves_little(dagger.tolerance):
        reason = "it leaves a network little to gain"
    else:
        reason = "no network was trained and validated in the time given"
    return (
        f"The result is only LQR{' with preview' * bool(system.layout.n_preview)}"
        f"{' behind the safety filter' * bool(is_filtered)}, since {reason}."
    )


def _shortfalls(
    dagger: Dagger, score: Score, trials: Trials, circumstances: Circumstances
) -> list[str]:
    """Return what keeps the law from converging, each with what to try."""
    tolerance, reasons = dagger.tolerance, []
    if not score.satisfies_constraints:
        remedy = "shrink the domain away from states that are barely feasible"
        remedy = remedy if circumstances.has_filter else f"pass safety_filter=True, or {remedy}"
        reasons.append(
            f"The violations are too large or too frequent: {remedy}, and pass initial states from "
            "which they occur as starts=."
        )
    of_required = slice(len(circumstances.required))
    if (trials.peak[of_required] > SLIGHT_VIOLATION).any():
        reasons.append(
            "The law violates a constraint from an initial state in starts=. If no feasible "
            "trajectory was found from it, remove it or relax the constraints."
        )
    if not score.stabilizes:
        reasons.append(
            "To stabilise more initial states, widen the input limits or shrink the domain."
        )
    if not score.is_accurate(tolerance):
        reasons.append(
            f"With tolerance={tolerance:g}, the excess cost may be {100 * tolerance:g}% in the "
            f"median and {100 * TAIL_FACTOR * tolerance:g}% at the 95th percentile: pass a larger "
            "estimator, or shrink the domain."
        )
    if len(score.excess) < MIN_VALIDATED:
        reasons.append(f"Checking the tolerance needs {MIN_VALIDATED} feasible initial states.")
    if reasons and circumstances.had_timeout:
        reasons.append(
            "The timeout may have cut learning short, so first try a longer one, or none."
        )
    return reasons


def _feasible_peaks(system: System, evaluation: Evaluation) -> Array:
    """Return the report's violations as fractions of a range, where they may be avoidable."""
    if system.constraints is None:
        return np.empty(0)
    peaks = (evaluation.violations / system.constraints.ranges).max(axis=1)
    return peaks if evaluation.feasible is None else peaks[evaluation.feasible]


def _violates_elsewhere(system: System, trials: Trials, evaluation: Evaluation) -> bool:
    """Whether the law violates a constraint where no feasible trajectory was found."""
    in_report = evaluation.feasible is not None and (~evaluation.feasible & ~evaluation.kept).any()
    return bool(in_report or (_is_violating(system, trials) & ~trials.is_feasible).any())


def _is_violating(system: System, trials: Trials) -> Array:
    return (trials.peak > CONSTRAINT_TOLERANCE) & ~violates_constraints(system, trials.starts)


def _about_violations(system: System, trials: Trials) -> Iterator[str]:
    if system.constraints is None:
        return
    is_violating, n_feasible = _is_violating(system, trials), trials.is_feasible.sum()
    if not is_violating.any():
        yield f"The law satisfied every constraint in validation, from {n_feasible} initial states."
    groups = {
        f"of {n_feasible} initial states with a feasible trajectory": trials.is_feasible,
        "of the initial states from which no feasible trajectory was found": ~trials.is_feasible,
    }
    for which, is_among in groups.items():
        if (rows := np.flatnonzero(is_violating & is_among)).size:
            worst = rows[trials.peak[rows].argmax()]
            which_limits = describe_violations(system, trials.peaks[rows])
            yield (
                f"In validation, the law violated a constraint from {len(rows)} {which}, such as "
                f"x = {brief(trials.starts[worst])}: {which_limits}. "
                f"That is at most {trials.peak[worst]:.2%} of a range."
            )


def _about_costs(dagger: Dagger, score: Score) -> list[str]:
    opening = f"From {len(score.excess)} initial states, the law ({dagger.best.name}) cost"
    sentences = [
        f"{opening} {1 + score.median:.4f} times the optimum in the median, {1 + score.tail:.4f} "
        f"at the 95th percentile and {1 + score.worst:.4f} at worst."
    ]
    if dagger.system.is_economic:
        sentences = [
            f"{opening} more than the optimum by {score.median:.2%} of the transient's cost in the "
            f"median, {score.tail:.2%} at the 95th percentile and {score.worst:.2%} at worst."
        ]
    if score.n_not_converging:
        sentences.append(f"The closed loop did not converge from {score.n_not_converging} of them.")
    n_tried = len(dagger.validation.starts)
    if n_unsolved := n_tried - dagger.validation.n_feasible:
        sentences.append(
            f"From {n_unsolved} of the {n_tried} initial states solved for, no feasible trajectory "
            "was found."
        )
    return sentences
