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
        It has no safety filter of its own: see ``to_controller(safety_filter=True)``.
    controller : Controller
        The law to deploy, with its safety filter.
    evaluation : Evaluation
        The closed-loop report, from initial states that were not used to train or select the law.
    converged : bool
        Whether the law met the tolerance from at least 59 initial states, and satisfied the
        constraints: to 0.1 % of their ranges from 99.5 % of the initial states in validation and in
        the report, and to 1 % from all. Violations from states of the domain from which no feasible
        trajectory was found do not count against it, but `message` gives every violation.
    message : str
        A summary: whether the law is only LQR, the verdict, any constraint violations, the cost,
        and what to try if it fell short.
    history : list of dict
        One entry for each law that was validated, with these keys:

        - ``"law"``: its name.
        - ``"n_trajectories"``: the number of optimal trajectories that it was trained on.
        - ``"cost_ratio"``, ``"worst_cost_ratio"``: the median and the largest ratio of its
          closed-loop cost to the optimal cost.
        - ``"n_starts"``: the number of initial states that it was validated from.
        - ``"n_lost"``: the number of those from which the closed loop does not converge.
        - ``"n_violating"``: the number of feasible initial states, among those and the further
          ones that were simulated, from which it violates a constraint by over 0.1 % of its range.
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
