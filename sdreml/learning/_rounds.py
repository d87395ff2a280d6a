"""The rounds of learning: label, fit, check, and add labels where the law lost most."""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from .._loops.driver import FINE, ROUGH
from .._loops.feedback import BulkFeedback, Feedback, LinearFeedback, SDREFeedback
from .._utils import Array
from .._utils.deadline import seconds_left
from .._utils.parallel import Bar
from ..datasets._optimal import InitialStateSampler
from ..estimators._base import regressor_of, target_of
from ..optimal._stack import Solver
from ..pipeline._pipeline import Learner
from ..problems._problem import ControlProblem, system_of
from ._limits import is_breaking, margins_for
from ._models import lqr_model, sdre_model
from ._score import LEAST_CHECKED, Score
from ._trainer import GivenTrainer, GrowingTrainer, Trainer
from ._training_set import TrainingSet
from ._trajectory import LabelledTrajectory, Unsolved, score_of

# Rounds of the largest network without a timeout; later ones gain little. A law that falls short
# gets one more, if the last one cut its mean excess cost to this share.
ROUNDS, _GAIN = 2, 0.5
# The most further rounds for a law that still breaks a constraint from some start.
_ROUNDS_FOR_CONSTRAINTS = 4
# A first law keeps its size if it meets this many times less than the tolerance.
_NEAR = 2
# Random starts for the first labels, and for each check. More are drawn if too few are solved.
_N_RANDOM, _MOST_DRAWS = 100, 3
# New starts of each kind where the law is poor. A solve's time grows with the states and inputs, so
# those divide the budget.
_START_BUDGET, _LEAST_STARTS, _MOST_STARTS = 1000, 40, 120
# Without a graph a solve takes far longer still, but too few starts would teach nothing.
_UNTRACED_FACTOR = 4
# So many times that number are screened for the starts that the law handles worst, and the first
# few solved. Without the screen, the limited problems' mean excess cost is nearly twice as large.
_SCREENED, _N_WORST_LOOKING = 10, 15
# The same for violations, which are quicker to screen for; and how many of those are solved.
_SCREENED_FOR_LIMITS, _AT_FLAT_LIMITS, _AT_CURVED_LIMITS = 20, 1.5, 0.5
# A law is poor from a start if its excess cost is so many times the tolerance.
_POOR = 3
# The user's own starts weigh as much as so many others.
_WEIGHT_OF_WANTED = 4.0
# Laws are compared on the latest so many of the starts that have been hard.
_MOST_TELLING = 250
# A law whose loss is so many times less than LQR's needs no comparison from the same starts.
_CLEARLY = 10
# A law leads on its own check, until it is compared, if that has so many starts.
_LEAST_TO_LEAD = 10
# Starts on which SDRE is tried before a model of it is thought worth fitting.
_N_SDRE_TRIALS = 30
# Shares of the time left: for the first labels, and for a check.
_SHARE_FOR_LABELS, _SHARE_FOR_CHECK = 0.4, 0.7
# No round is begun with less than this share of the time so far still left.
_LEAST_TIME_LEFT = 0.15


class Entry(NamedTuple):
    """A law in the contest, with the fresh starts that it was checked on."""

    name: str
    model: Learner
    law: Feedback
    checked: list[LabelledTrajectory]

    @property
    def score(self) -> Score:
        return score_of(self.law, self.checked)


class Rounds:
    """The state of one call. `best` is the best law so far, whenever time runs out."""

    def __init__(
        self,
        problem: ControlProblem,
        estimator: Learner | None,
        *,
        tolerance: float,
        n_jobs: int | None,
        rng: np.random.Generator,
        bar: Bar,
    ) -> None:
        self.problem, self.tolerance, self.bar = problem, tolerance, bar
        self.system = system = system_of(problem)
        self.began, self.seed = time.monotonic(), int(rng.integers(2**31))
        self.trainer: Trainer = (
            GrowingTrainer(problem, self.seed)
            if estimator is None
            else GivenTrainer(problem, estimator, self.seed)
        )
        self.sampler = InitialStateSampler(system, "radial", rng)
        target = target_of(regressor_of(self.trainer.learner)).name
        self.training_set = TrainingSet(Solver(system, [], rng, n_jobs), target)
        size = (system.n_states + system.n_controls) * (
            1 if system.dynamics.is_exact else _UNTRACED_FACTOR
        )
        self.batch = min(max(_START_BUDGET // size, _LEAST_STARTS), _MOST_STARTS)
        self._n_screened_for_limits = 0
        self.allowed = _POOR * tolerance
        self.history: list[dict[str, str | float]] = []
        #: The user's initial states; those with a feasible optimum; and all that were tried.
        self.required = np.empty((0, system.layout.n_columns))
        self.wanted: list[LabelledTrajectory] = []
        self._all_wanted: list[LabelledTrajectory | Unsolved] = []
        self.lqr = self.best = Entry("LQR", lqr_model(problem), LinearFeedback(system), checked=[])

    def run(self, required: Array) -> None:
        law, self.required = self.lqr.law, required
        self.wanted = self.training_set.add(required, law, _SHARE_FOR_LABELS)
        self._all_wanted = self.training_set.everything_tried
        for item in self.wanted:
            item.weight = _WEIGHT_OF_WANTED
        self.lqr = self.best = self._enter("LQR", self.lqr.model, law, _SHARE_FOR_LABELS)
        if not self.lqr.checked or self.lqr.score.leaves_nothing(self.tolerance):
            return

        n_full = 0
        for number in itertools.count(1):
            self.training_set.add_beside_limits(law, self.batch // 2)
            model = self.trainer.fit(self.training_set.training_data())
            law = BulkFeedback(self.system, model.to_controller())
            newest = self._enter(f"round {number}", model, law, _SHARE_FOR_CHECK)
            if not newest.checked:
                break
            # A law that is nearly good enough may only lack labels, and gets one more round.
            is_near = number == 1 and newest.score.meets(self.tolerance / _NEAR)
            n_full += not (is_near or self.trainer.grow())
            holder = self.best
            # Time may run out before the two are compared on the same starts.
            may_lead = seconds_left() < math.inf and len(newest.checked) >= _LEAST_TO_LEAD
            if may_lead and newest.score.loss < holder.score.loss:
                self.best = newest if self._beats_lqr(newest) else holder
            for_limits = self._rounds_for_limits(newest)
            is_last = n_full >= ROUNDS + for_limits and seconds_left() == math.inf
            suspects = [] if is_last else self._suspects(newest)
            is_clear = all(item.fault(law) <= self.allowed for item in suspects)
            if is_clear and not is_last and newest.score.leaves_nothing(self.tolerance):
                self.best = newest if self._beats_lqr(newest) else self.best
                return
            gain = self._choose(newest, holder)
            if newest.score.breaks.any() or is_breaking(law, suspects, self._n_screened_for_limits):
                n_rounds = ROUNDS + for_limits
            else:
                n_rounds = ROUNDS + (gain < _GAIN and not self.best.score.meets(self.tolerance))
            if self._is_over(has_had_its_rounds=n_full >= n_rounds):
                break
            if n_full >= ROUNDS:
                margins = margins_for(law, newest.checked, self.training_set.margins)
                self.training_set.widen(margins, law)
            self.training_set.add_around_failures(law, allowed=self.allowed, count=self.batch)
        suits_sdre = self.system.constraints is None and self.system.timing.supports_sdre
        if suits_sdre and not self.best.score.meets(self.tolerance):
            self._try_sdre()

    def _rounds_for_limits(self, entry: Entry) -> int:
        """More states have more corners in which to break a limit. A plain failure adds one."""
        if self.system.constraints is None:
            return 0
        n_rounds = max(1, self.system.n_states // 2 - 1) + int(entry.score.breaks.sum() > 1)
        return min(n_rounds, _ROUNDS_FOR_CONSTRAINTS)

    def _enter(self, name: str, model: Learner, law: Feedback, share: float) -> Entry:
        """Check a law on the user's starts and on fresh ones, which then join the labels."""
        training_set, n_trained = self.training_set, len(self.training_set.trajectories)
        training_set.try_law(law, self._all_wanted, FINE)
        fresh: list[LabelledTrajectory] = []
        for _ in range(_MOST_DRAWS):
            n_tried = training_set.n_tried
            fresh += training_set.add(self.sampler.draw(_N_RANDOM), law, share)
            if not 0 < len(fresh) < LEAST_CHECKED or training_set.n_tried < n_tried + _N_RANDOM:
                break
        entry = Entry(name, model, law, checked=self.wanted + fresh if fresh else [])
        self._record(entry, n_trained=0 if law.is_lqr else n_trained)
        return entry

    def _suspects(self, entry: Entry) -> list[LabelledTrajectory]:
        """A hundred starts miss a small bad region, so many more are screened."""
        law, constraints = entry.law, self.system.constraints
        if constraints is not None:
            # Violations get rarer, so each screen is larger.
            self._n_screened_for_limits += _SCREENED_FOR_LIMITS * self.batch
            unseen = self.sampler.draw(self._n_screened_for_limits)
            count = int(
                (_AT_FLAT_LIMITS if constraints.is_linear else _AT_CURVED_LIMITS) * self.batch
            )
            violating = self.training_set.add_violating(law, unseen, count=count)
            if any(item.breaks(law) for item in violating):
                return violating
        unseen = self.sampler.draw(_SCREENED * self.batch)
        # The screen is rough. A law that may be good is first tried from those that look worst.
        n_first = _N_WORST_LOOKING if entry.score.worst <= self.allowed else self.batch
        return self.training_set.add_suspects(
            law, unseen, allowed=self.allowed, count=self.batch, n_first=n_first
        )

    def _choose(self, newest: Entry, holder: Entry) -> float:
        """Keep the better law on fresh and on hard starts; return the ratio of the losses."""
        hard = self.training_set.telling(self.allowed)[-_MOST_TELLING:]
        known = list(dict.fromkeys(newest.checked + hard))
        new, old = (
            self.training_set.score(entry.law, known, ROUGH / 4).loss for entry in (newest, holder)
        )
        self.best = newest if new < old and self._beats_lqr(newest) else holder
        return new / old if old > 0 else math.inf

    def _beats_lqr(self, entry: Entry) -> bool:
        """On its fresh starts, which include every one that either law brings home."""
        loss, lqr = entry.score.loss, self.lqr
        is_sure = min(len(entry.checked), len(lqr.checked)) >= LEAST_CHECKED
        if is_sure and _CLEARLY * loss < lqr.score.loss:
            return True
        return loss < self.training_set.score(lqr.law, entry.checked, FINE).loss

    def _try_sdre(self) -> None:
        """A law within the tolerance leaves SDRE nothing to gain, so only another meets it."""
        best, score = self.best, self.training_set.score
        few = best.checked[:_N_SDRE_TRIALS]
        if score(SDREFeedback(self.system), few, ROUGH).loss >= score(best.law, few, FINE).loss:
            return
        if (model := sdre_model(self.problem, self.seed)) is None:
            return
        law = BulkFeedback(self.system, model.to_controller())
        is_better = score(law, best.checked, FINE).loss < best.score.loss
        rival = Entry("the SDRE model", model, law, best.checked)
        self._record(rival, n_trained=0)
        self.best = rival if is_better else best

    def _record(self, entry: Entry, n_trained: int) -> None:
        if not entry.checked:
            return
        score = entry.score
        self.history.append(
            {
                "law": entry.name,
                "n_trajectories": n_trained,
                "cost_ratio": 1 + score.median,
                "worst_cost_ratio": 1 + score.worst,
                "n_starts": len(entry.checked),
                "n_lost": score.n_lost,
                "n_violating": int(score.breaks.sum()),
                "seconds": time.monotonic() - self.began,
            }
        )
        status = f"{1 + score.median:.4f} times the optimal cost"
        if score.breaks.any():
            status = f"violates a constraint, {status}"
        self.bar.set_postfix({entry.name: status}, refresh=False)

    def _is_over(self, has_had_its_rounds: bool) -> bool:
        if seconds_left() == math.inf:
            return has_had_its_rounds
        return seconds_left() < _LEAST_TIME_LEFT * (time.monotonic() - self.began)
