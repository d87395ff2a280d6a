"""The learning loop: dataset aggregation, or DAgger (Ross, Gordon and Bagnell, 2011).

The expert is the solver, on the problem with tightened constraints. Each round fits a law to all
labels so far, simulates it, and labels the states from which it does worst.
"""

import itertools
import logging
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._loops.feedback import BulkFeedback, Feedback
from .._utils import Array
from .._utils.parallel import Bar
from ..datasets._optimal import InitialStateSampler, Sampler
from ..datasets._signals import SignalSampler, trial_length
from ..estimators._base import regressor_of, target_of
from ..optimal._options import SolverOptions
from ..optimal._search.answers import answer_on_one_grid
from ..optimal._stack import Solver
from ..pipeline._pipeline import Learner
from ..problems._problem import ControlProblem, system_of
from ..runtime._controller import Controller, deployment_of
from ..runtime._filter.steps import with_safety_filter
from ._exploration import Exploration
from ._labels import LabelStore, tightening_for
from ._models import MAX_STATES_FOR_DEPTH, lqr_model
from ._options import LearnerOptions
from ._score import MIN_VALIDATED, Score
from ._trainer import Trainer
from ._validation import Trials, Validation

_log = logging.getLogger("sdreml")
LQR = "LQR"
# Each of the user's own initial states weighs as much as so many others.
_WEIGHT_OF_REQUIRED = 4.0


class AssessedLaw(NamedTuple):
    name: str
    model: Learner
    #: None until it has been validated.
    score: Score | None = None
    trials: Trials | None = None


def should_stop(score: Score, n_rounds: int, tolerance: float, options: LearnerOptions) -> bool:
    """Decide whether the best law so far, after so many rounds, is the result."""
    if score.leaves_little(tolerance) or n_rounds >= options.max_rounds:
        return True
    return score.meets(tolerance) and n_rounds >= options.usual_rounds


class Dagger:
    """The state of one call. `best` is the best law so far, whenever a timeout ends the run."""

    def __init__(
        self,
        problem: ControlProblem,
        trainer: Trainer,
        options: LearnerOptions,
        *,
        tolerance: float,
        has_filter: bool,
        signals: list[Array] | None,
        n_jobs: int | None,
        rng: np.random.Generator,
        bar: Bar,
    ) -> None:
        self.system = system = system_of(problem)
        self.tolerance, self.options, self._has_filter = tolerance, options, has_filter
        self._trainer, self._rng, self._bar, self._began = trainer, rng, bar, time.monotonic()
        self._signals, self._sampler = signals, self._sampler_of("radial", signals)
        self._tightening = tightening_for(system, options, has_filter)
        expert = Solver(
            system,
            [],
            rng,
            n_jobs,
            method=answer_on_one_grid,
            options=SolverOptions(
                label_barrier=options.barrier, max_iterations=options.max_iterations
            ),
            margins=self._tightening,
        )
        target = target_of(regressor_of(trainer.learner)).name
        self._labels = LabelStore(
            expert, target, options if has_filter else replace(options, overshoot=0.0)
        )
        self.validation = Validation(Solver(system, [], rng, n_jobs))
        self.best = AssessedLaw(LQR, lqr_model(problem))
        self.history: list[dict[str, str | float]] = []

    def run(self, required: Array) -> None:
        """Learn the law. `required` has the user's own initial states."""
        options, law = self.options, self._feedback(self.best.model)
        self.validation.solve(
            required, self._sampler, max(self._count(options.n_validated), MIN_VALIDATED)
        )
        if not self.validation.n_feasible:
            return
        n_watched = options.n_watched_signals if self.system.layout.n_preview else options.n_watched
        uniform = self._sampler_of("uniform", self._signals)
        self.validation.watch_also(uniform.draw(self._count(n_watched)))
        self._assess(LQR, self.best.model, law)
        if self._is_finished(n_rounds=0):
            return
        self._labels.add(required, law, weight=_WEIGHT_OF_REQUIRED)
        self._labels.add(self._draw(self._n_labels(options.n_first)), law)
        if self.system.is_economic and self.system.parameters is not None:
            self._labels.add_lqr_near_set_points(options.n_near, self._rng)

        for n_rounds in itertools.count(1):
            if not len(self._labels):
                return
            model = self._trainer.fit(self._labels.training_data())
            law = self._feedback(model)
            self._assess(f"round {n_rounds}", model, law)
            if self._is_finished(n_rounds):
                return
            choose = self._choose_windows if self.system.layout.n_preview else self._choose_states
            self._labels.add(choose(law), law)

    def controller(self, model: Learner, *, self_contained: bool = False) -> Controller:
        controller = model.to_controller(self_contained=self_contained)
        if not self._has_filter:
            return controller
        return Controller(
            with_safety_filter(deployment_of(controller).law, self.system), self.system
        )

    def _feedback(self, model: Learner) -> Feedback:
        return BulkFeedback(self.system, self.controller(model))

    def _is_finished(self, n_rounds: int) -> bool:
        assert self.best.score is not None
        return should_stop(self.best.score, n_rounds, self.tolerance, self.options)

    def _assess(self, name: str, model: Learner, law: Feedback) -> None:
        """Score the law, and keep it if it is the best."""
        excess, trials = self.validation.run(law)
        score = Score(excess, trials.peak[trials.is_feasible])
        if self.system.constraints is not None and score.may_meet(self.tolerance):
            trials = trials.joined(self.validation.find_violations(law))
            score = Score(excess, trials.peak[trials.is_feasible])
        so_far = self.best.score
        if so_far is None or score.replaces(so_far, self.tolerance, of_lqr=self.best.name == LQR):
            self.best = AssessedLaw(name, model, score, trials)
        self._record(name, score)

    def _choose_states(self, law: Feedback) -> Array:
        """Return initial states that lead to a violation or a high cost, and then random ones."""
        options, count = self.options, self._count(self.options.n_added)
        is_quick = self.system.constraints is None and self.system.n_states <= MAX_STATES_FOR_DEPTH
        n_explored = options.n_explored_if_quick if is_quick else options.n_explored
        exploration = Exploration.run(law, self._draw(n_explored))
        poor = exploration.violating()[: int(options.fraction_violating * count)]
        if options.estimates_costs and not self.system.timing.n_predicted:
            poor = np.append(poor, exploration.costly(self._tightening, self.tolerance))[:count]
        return np.vstack([exploration.starts[poor], self._sampler.draw(count)])[:count]

    def _choose_windows(self, law: Feedback) -> Array:
        """Return rows from closed loops along signals: before violations, and anywhere."""
        options, count = self.options, self._count(self._n_labels(self.options.n_added))
        layout = self._labels.layout
        exploration = Exploration.run(law, self._draw(options.n_explored))
        before = exploration.before_violations(layout, self._rng)[
            : int(options.fraction_violating * count)
        ]
        return np.vstack(
            [before, exploration.along_signals(layout, count - len(before), self._rng)]
        )

    def _sampler_of(self, sampling: str, signals: list[Array] | None) -> Sampler:
        system, states = self.system, InitialStateSampler(self.system, sampling, self._rng)
        if not system.layout.n_preview:
            return states
        return SignalSampler(system, states, signals, self._rng, length=trial_length(system))

    def _n_labels(self, number: int) -> int:
        return number * (self.options.factor_for_preview if self.system.layout.n_preview else 1)

    def _count(self, number: int) -> int:
        is_traced = self.system.dynamics.is_exact
        return number if is_traced else math.ceil(self.options.fraction_if_untraced * number)

    def _draw(self, number: int) -> Array:
        return self._sampler.draw(self._count(number))

    def _record(self, name: str, score: Score) -> None:
        entry: dict[str, str | float] = {
            "law": name,
            "n_trajectories": len(self._labels),
            "cost_ratio": 1 + score.median,
            "worst_cost_ratio": 1 + score.worst,
            "n_starts": len(score.excess),
            "n_lost": score.n_not_converging,
            "n_violating": score.n_violating,
            "seconds": time.monotonic() - self._began,
        }
        self.history.append(entry)
        status = f"{1 + score.median:.4f} times the optimal cost"
        if not score.satisfies_constraints:
            status = f"violates a constraint, {status}"
        _log.info("learning, %s: %s", name, status)
        self._bar.set_postfix({name: status}, refresh=False)
