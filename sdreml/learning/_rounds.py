"""The rounds of learning: label, fit, check, and add labels where the law lost most."""

import copy
import itertools
import math
import time
from typing import Any, NamedTuple

import numpy as np

from .._loops.driver import FINE, ROUGH
from .._loops.feedback import Feedback, HastyFeedback, SDREFeedback
from .._utils import Array
from .._utils.parallel import Bar
from ..datasets._optimal import StartSampler
from ..estimators._base import regressor_of, target_of
from ..pipeline._pipeline import Learner
from ..problems._problem import ControlProblem, system_of
from ._models import default_epochs, fit_until, lqr_model, make_learner, sdre_model
from ._score import WORST_FACTOR, Score, score_law
from ._training_set import TrainingSet, Trajectory, costs_of, starts_of

# Rounds without a timeout; later ones gain little. A law that still falls short gets one more, if
# the last one cut its mean excess cost to this share.
ROUNDS, _GAIN = 3, 0.5
# Fresh starts in a round. A solve's time grows with the states and inputs, so those divide it.
_START_BUDGET, _LEAST_STARTS, _MOST_STARTS = 2000, 100, 300
# Without a graph a solve takes far longer still, but too few starts would teach nothing.
_UNTRACED_FACTOR = 4
# So many times that number are screened for the starts that the law handles worst.
_SCREENED = 8
# Starts on which SDRE is tried before a model of it is thought worth fitting.
_N_SDRE_TRIALS = 30


class Entry(NamedTuple):
    """A law in the contest, with its score on the latest check."""

    name: str
    model: Learner
    law: Feedback
    score: Score


class Rounds:
    """The state of one call."""

    def __init__(
        self,
        problem: ControlProblem,
        estimator: Learner | None,
        tolerance: float,
        seconds: float,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.system, self.tolerance = problem, system_of(problem), tolerance
        self.began = time.monotonic()
        self.deadline = self.began + seconds
        self.seed = int(rng.integers(2**31))
        self.learner = make_learner(problem, estimator, self.seed)
        self.is_default = estimator is None
        self.sampler = StartSampler(self.system, "radial", rng)
        target = target_of(regressor_of(self.learner)).name
        self.training_set = TrainingSet(self.system, target, rng, n_jobs)
        size = self.system.n_states + self.system.n_controls
        size *= 1 if self.system.dynamics.is_exact else _UNTRACED_FACTOR
        self.batch = min(max(_START_BUDGET // size, _LEAST_STARTS), _MOST_STARTS)
        self.history: list[dict[str, Any]] = []

    def run(self, required: Array, bar: Bar) -> Entry:
        training_set = self.training_set
        wanted = training_set.add(required, [], math.inf)
        for item in wanted:
            item.weight = 4.0
        checked = wanted + self._fresh([], share_of_time=0.3)
        if not checked:
            raise ValueError(
                f"No way back to the equilibrium was found from any of {training_set.n_tried} "
                "starts. Shrink the domain, or widen control_bounds."
            )
        best = self._enter("LQR", lqr_model(self.problem), checked, n_trained=0)
        if best.score.leaves_nothing(self.tolerance / 10):
            return best

        for number in itertools.count(1):
            n_trained = len(training_set.trajectories)
            self._fit()
            model = copy.deepcopy(self.learner)
            fresh = self._fresh(
                [HastyFeedback(self.system, model.to_controller())], share_of_time=0.3
            )
            checked = wanted + fresh if fresh else checked
            newest = self._enter(f"round {number}", model, checked, n_trained)
            earlier = best._replace(score=self._score(best.law, checked))
            best = min(newest, earlier, key=lambda entry: entry.score.loss)
            bar.set_postfix(
                {"cost over the optimum": f"{1 + best.score.median:.4f}"}, refresh=False
            )
            bar.update()
            has_gained = newest.score.loss < _GAIN * earlier.score.loss
            deserves_more = has_gained and not best.score.meets(self.tolerance)
            is_last = number >= ROUNDS + deserves_more and self.deadline == math.inf
            if is_last or best.score.leaves_nothing(self.tolerance) or self._is_late():
                break
            training_set.learn_from(
                newest.law,
                self._score(newest.law, training_set.trajectories, ROUGH / 2).excess,
                unseen=self.sampler.draw(_SCREENED * self.batch),
                allowed=self.tolerance * WORST_FACTOR / 10,
                count=self.batch,
                deadline=self._after(0.3),
            )
        return best if best.score.meets(self.tolerance) else self._against_sdre(best, checked)

    def verdict(self, best: Entry) -> str:
        score = best.score
        figures = (
            f"On {len(score.excess)} starts, the law ({best.name}) cost {1 + score.median:.4f} "
            f"times the optimum in the median and {1 + score.worst:.4f} at worst"
        )
        figures += f", and lost {score.n_lost}." if score.n_lost else "."
        if score.meets(self.tolerance):
            return f"Converged. {figures}"
        return (
            f"Learning fell short of tolerance={self.tolerance:g}. {figures} Give a longer timeout "
            "or a larger estimator, or shrink the domain."
        )

    def _against_sdre(self, best: Entry, checked: list[Trajectory]) -> Entry:
        """A law within the tolerance leaves SDRE nothing to gain, so only another meets it."""
        few = checked[:_N_SDRE_TRIALS]
        sdre = self._score(SDREFeedback(self.system), few, ROUGH)
        if sdre.loss >= self._score(best.law, few).loss:
            return best
        model = sdre_model(self.problem, self.seed)
        if model is None:
            return best
        rival = self._enter("the SDRE model", model, checked, n_trained=0)
        return min(best, rival, key=lambda entry: entry.score.loss)

    def _fit(self) -> None:
        data = self.training_set.training_data()
        if self.is_default:
            self.learner.set_params(epochs=default_epochs(len(data[0])))
        fit_until(self.learner, data, self._after(0.7))

    def _fresh(self, laws: list[Feedback], share_of_time: float) -> list[Trajectory]:
        return self.training_set.add(
            self.sampler.draw(self.batch), laws, self._after(share_of_time)
        )

    def _enter(self, name: str, model: Learner, checked: list[Trajectory], n_trained: int) -> Entry:
        law = HastyFeedback(self.system, model.to_controller())
        score = self._score(law, checked)
        self.history.append(
            {
                "law": name,
                "n_trajectories": n_trained,
                "cost_ratio": 1 + score.median,
                "worst_cost_ratio": 1 + score.worst,
                "n_starts": len(checked),
                "n_lost": score.n_lost,
                "seconds": time.monotonic() - self.began,
            }
        )
        return Entry(name=name, model=model, law=law, score=score)

    def _score(
        self, law: Feedback, trajectories: list[Trajectory], accuracy: float = FINE
    ) -> Score:
        starts = starts_of(trajectories, self.system)
        return score_law(self.system, law, starts, costs_of(trajectories), accuracy)

    def _after(self, share: float) -> float:
        """Return the moment at which that share of the remaining time has passed."""
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def _is_late(self) -> bool:
        """Whether the time left is too short for a round that could gain anything."""
        now = time.monotonic()
        return self.deadline - now < 0.15 * (now - self.began)
