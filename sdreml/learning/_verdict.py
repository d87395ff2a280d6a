"""The verdict on the best law. Its violations come first, and then its cost."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._system.rows import violates_constraints
from .._utils import Array, brief
from ..closed_loop import Evaluation
from ..closed_loop._table import list_violations
from ..closed_loop._violations import describe_violations
from ._rounds import Rounds
from ._score import LEAST_CHECKED
from ._trajectory import LabelledTrajectory, Unsolved


class Verdict(NamedTuple):
    converged: bool
    message: str


def verdict_on(rounds: Rounds, evaluation: Evaluation) -> Verdict:
    """Judge the best law by every trajectory of it that learning, or the report, has simulated."""
    best, tolerance = rounds.best, rounds.tolerance
    violations, is_avoidable = _about_violations(rounds, evaluation)
    if not best.checked:
        opening = ["Learning fell short.", *violations]
        reason = "No optimal trajectory was found in the time given, so the law is LQR."
        return Verdict(False, " ".join([*opening, reason]))

    is_accurate, figures = best.score.meets(tolerance), _about_costs(rounds)
    if is_accurate and not violations:
        return Verdict(True, " ".join(["Converged.", *figures]))
    if is_accurate and not is_avoidable and not _violates_from_given_states(rounds):
        # A box often has corners from which no law is known to satisfy the constraints.
        opening = ["Converged wherever a feasible trajectory was found.", *violations]
        return Verdict(True, " ".join([*opening, *figures]))
    opening = ["Learning fell short.", *violations]
    if not violations:
        opening = [f"Learning fell short of tolerance={tolerance:g}."]
    advice = "Pass a longer timeout or a larger estimator, or shrink the domain."
    if is_accurate and not is_avoidable:
        advice = (
            "The law meets the tolerance wherever a feasible trajectory was found. Remove the "
            "other initial states from starts=, or relax the constraints."
        )
    return Verdict(False, " ".join([*opening, *figures, advice]))


def _about_violations(rounds: Rounds, evaluation: Evaluation) -> tuple[list[str], bool]:
    """Return the sentences, and whether a feasible trajectory is known where the law violates."""
    system, law, violating = rounds.system, rounds.best.law, _violating(rounds)
    solved = [item for item in violating if item.has_feasible_trajectory]
    unsolved = [item for item in violating if not item.has_feasible_trajectory]

    def sentence(items: list[LabelledTrajectory | Unsolved], which: str) -> str:
        peaks = np.array([item.trials[law].peaks for item in items])
        worst = items[peaks.max(axis=1).argmax()].start
        return (
            f"In validation, the law violated a constraint from {len(items)} initial states "
            f"{which}, such as x = {brief(worst)}: {describe_violations(system, peaks)}."
        )

    sentences = []
    if solved:
        sentences.append(sentence(solved, "with a feasible trajectory"))
    if unsolved:
        sentences.append(sentence(unsolved, "from which no feasible trajectory was found"))
    if in_report := list_violations(evaluation.constraint_names, evaluation.worst_violations):
        sentences.append(f"In the report, the law violates {in_report}.")
    may_be_feasible = True if evaluation.feasible is None else evaluation.feasible
    return sentences, bool(solved or (may_be_feasible & ~evaluation.kept).any())


def _violates_from_given_states(rounds: Rounds) -> bool:
    """Return whether it does so from one of the user's own `starts`."""
    return any(_is_among(item.start, rounds.required) for item in _violating(rounds))


def _violating(rounds: Rounds) -> list[LabelledTrajectory | Unsolved]:
    law = rounds.best.law
    return [
        item
        for item in rounds.training_set.everything_tried
        if law in item.trials
        and (item.trials[law].peaks > CONSTRAINT_TOLERANCE).any()
        and _is_asked_for(rounds.system, item.start, rounds.required)
    ]


def _is_among(start: Array, rows: Array) -> bool:
    return bool((rows == start).all(axis=1).any())


def _is_asked_for(system: System, start: Array, required: Array) -> bool:
    """Tell the user's initial states from those that are only there to label beyond a limit."""
    row = start[None]
    if violates_constraints(system, row)[0]:
        return False
    return bool(system.row_box.holds(row)[0]) or _is_among(start, required)


def _about_costs(rounds: Rounds) -> list[str]:
    best, score, n_tried = rounds.best, rounds.best.score, rounds.training_set.n_tried
    costs = (
        f"From {len(score.excess)} initial states, the law ({best.name}) cost "
        f"{1 + score.median:.4f} times the optimum in the median and {1 + score.worst:.4f} at "
        "worst."
    )
    sentences = [costs]
    if score.n_lost:
        sentences.append(f"The closed loop did not converge from {score.n_lost} of them.")
    if n_unsolved := n_tried - min(n_tried, rounds.training_set.n_feasible):
        sentences.append(
            f"From {n_unsolved} of all {n_tried} initial states tried, no feasible trajectory was "
            "found."
        )
    if len(score.excess) < LEAST_CHECKED:
        sentences.append(f"Checking the tolerance needs at least {LEAST_CHECKED} initial states.")
    return sentences
