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
    """The best law that :func:`learn_controller` saw. It prints its verdict and its report.

    Attributes
    ----------
    model : fitted regressor or gradient pipeline
    controller : Controller
    evaluation : Evaluation
        From starts that played no part in training or choosing.
    converged : bool
        Whether the law met the tolerance, and violated no constraint in its checks or its report.
        Violations from states of the domain with no feasible trajectory found do not count
        against it, but `message` gives them.
    message : str
        Any violation, and then which law this is and what it costs.
    history : list of dict
        One for each check of a law on fresh starts: ``"law"`` (its name), ``"n_trajectories"``
        (that it was trained on), ``"cost_ratio"`` and ``"worst_cost_ratio"`` (over the optimum),
        ``"n_starts"``, ``"n_lost"``, ``"n_violating"``, and ``"seconds"`` since the call.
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
