"""What learning returns."""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

from ..closed_loop import Evaluation
from ..closed_loop._table import as_html
from ..pipeline._pipeline import Learner
from ..runtime import Controller


@dataclass(frozen=True, eq=False, repr=False)
class LearningResult:
    """The best law that :func:`learn_controller` found. Printing it shows `message` and the report.

    Attributes
    ----------
    model : fitted regressor or gradient pipeline
    controller : Controller
    evaluation : Evaluation
        The closed-loop report, from initial states that were not used to train or select the law.
    converged : bool
        Whether the law met the tolerance, and violated no constraint in validation or in the
        report. Violations from states of the domain from which no feasible trajectory was found
        do not count against it, but `message` gives them.
    message : str
        A summary: any constraint violations, then which law was selected, and its cost.
    history : list of dict
        One entry for each law that was validated, with these keys:

        - ``"law"``: its name.
        - ``"n_trajectories"``: the number of optimal trajectories that it was trained on.
        - ``"cost_ratio"``, ``"worst_cost_ratio"``: the median and the largest ratio of its
          closed-loop cost to the optimal cost.
        - ``"n_starts"``: the number of initial states that it was validated from.
        - ``"n_lost"``: the number of those from which the closed loop does not converge.
        - ``"n_violating"``: the number of those from which it violates a constraint.
        - ``"seconds"``: the time since the call began.
    """

    model: Learner
    controller: Controller
    evaluation: Evaluation
    converged: bool
    message: str
    history: list[dict[str, Any]]

    def __repr__(self) -> str:
        # A shortfall already leads the report.
        verdict = f"{textwrap.fill(self.message, 96)}\n\n" if self.converged else ""
        return f"{verdict}{self.evaluation!r}"

    def _repr_html_(self) -> str:
        verdict = f"<p>{html.escape(self.message)}</p>" if self.converged else ""
        return verdict + as_html(self.evaluation)
