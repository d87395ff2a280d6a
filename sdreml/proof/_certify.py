"""Prove a region of attraction: first the central ball, then a quadratic V, then a learned V."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._loops.controllers import ControllerLike
from .._loops.feedback import BulkFeedback
from .._system import Box, System
from .._utils import Array
from .._utils.deadline import attempt, seconds_left, watch
from .._utils.kernels import compile_notice
from .._utils.parallel import Bar, check_n_jobs, progress_bar
from .._utils.validation import Seed, as_generator, check_positive
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ..runtime._controller import Controller
from ._certificate import ROUNDING_OF_LEVEL, Certificate, Evidence, evidence_of
from ._explanation import explain
from ._proposing.quadratic import find_whitening
from ._proposing.samples import find_counterexample
from ._proposing.survey import Survey
from ._trusted.centre import prove_central_ball
from ._trusted.loop import ClosedLoop
from ._trusted.lyapunov import Lyapunov
from ._trusted.obstacles import Obstacle
from ._trusted.reading import law_of, read_controller, read_model
from ._trusted.search import Search
from ._trusted.turns import with_periodic_angles

# The radii to try for the central ball, as fractions of the size of the domain.
_RADII = 0.7 ** np.arange(52)
# With more states than these, the search takes too long: for a learned V, and for a quadratic V.
_MAX_STATES_TO_LEARN, _MAX_STATES_TO_SEARCH = 5, 10
# Fractions of the remaining time.
_TIME_FOR_SURVEY, _TIME_FOR_QUADRATIC, _TIME_FOR_TRAINING = 0.25, 0.1, 0.35
_FIRST_STEPS, _LATER_STEPS = 1200, 600
# Training stops when the region covers this fraction of the initial states that converge in
# simulation, or after this number of consecutive rounds that each add no more than this gain.
_TARGET_COVERAGE, _PATIENCE, _MIN_GAIN = 0.995, 3, 2e-3
_N_TEST_POINTS = 60_000
# The working box of a quadratic V, in multiples of the domain's extent.
_WORKING_BOX = 8
# Offsets of log V. The first keeps the level inside the ball despite rounding. The second is added,
# per state, to the largest value on the domain's samples, because they miss its corners.
_BALL_OFFSET, _CORNER_OFFSET = 1e-6, 0.03


@audited
def certify(
    problem: ControlProblem,
    controller: ControllerLike,
    *,
    timeout: float = 120.0,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Certificate:
    """Prove a region of attraction of the closed loop, in which the constraints are satisfied.

    It learns a Lyapunov function ``V = |z|²·exp N(z)`` from closed-loop trajectories. Branch and
    bound on first-order Taylor models, with outward rounding, then shows that V decreases in a
    sublevel set and that every constraint is satisfied there. In a small ellipsoid around the
    set-point, it shows that the closed loop is contracting. It tries to cover the problem's domain.

    Parameters
    ----------
    problem : ControlProblem
        A traced problem: continuous, discrete-time, or a sampled ODE with its delay and rate
        limits. For a family, pass one member, ``family.at(p)``.
    controller : fitted model, Controller, ``lqr_controller(problem)``, or None
        None holds the input at uₑ. A family's law gets the member's p. With a safety filter, the
        region is one in which the filter never has to act.
    timeout : float
        Time limit in seconds, after which the region proved so far is returned.
    n_jobs : int, optional
        Workers for the search, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar, which counts boxes.

    Returns
    -------
    Certificate
        Its level is zero if not even the ellipsoid around the set-point could be proved. Printing
        it then gives the reason.

    See Also
    --------
    evaluate : Evidence from simulations, for any law and any plant.

    Examples
    --------
    >>> from sdreml import ControlProblem, certify, lqr_controller
    >>> problem = ControlProblem.from_ode(lambda x, u: x**3 + u, Q=1, R=1, domain=(-0.5, 0.5))
    >>> certificate = certify(problem, lqr_controller(problem), random_state=0)

    The closed loop is ẋ = x³ − x, which converges only from ``|x| < 1``.

    >>> certificate.contains([[0.5], [1.1]])
    array([ True, False])
    """
    system, rng = system_of(problem), as_generator(random_state)
    seconds = check_positive(timeout, "timeout")
    check_n_jobs(n_jobs)
    model, stored = read_model(system), read_controller(system, controller)
    closed_loop = with_periodic_angles(ClosedLoop(model, law_of(stored, model)))
    with (
        progress_bar(None, "Proving", "box", verbose) as bar,
        watch(seconds),
        compile_notice(verbose),
    ):
        prover = _Prover(system, closed_loop, stored, n_jobs, rng, bar)
        prover.run()
    return prover.explained()


class _Prover:
    """Runs the stages of `certify`. `best` is the certificate with the largest region so far."""

    def __init__(
        self,
        system: System,
        closed_loop: ClosedLoop,
        controller: Controller,
        n_jobs: int | None,
        rng: np.random.Generator,
        bar: Bar,
    ) -> None:
        self.system, self.closed_loop = system, closed_loop
        self.n_jobs, self.rng, self.bar = n_jobs, rng, bar
        whitening, self.slowest = find_whitening(system, closed_loop)
        #: The extent of the domain along each whitened axis.
        self.extent = np.abs(whitening) @ system.domain.scale
        box = Box(-_WORKING_BOX * self.extent, _WORKING_BOX * self.extent)
        lyapunov = Lyapunov(whitening, layers=(), box=box, radius=0.0)
        evidence = Evidence(
            closed_loop.model,
            lyapunov,
            system,
            system.source.name,
            "",
            simulated_fraction=np.nan,
            n_boxes=0,
        )
        self.best = Certificate(0.0, controller, None, _evidence=evidence)
        self.evidence, self._obstacle = evidence, Obstacle.TIMEOUT

    def run(self) -> None:
        system, closed_loop, quadratic = self.system, self.closed_loop, self.evidence.lyapunov
        if not self.slowest > 0:
            return self._give_up(Obstacle.UNSTABLE)
        for fraction in _RADII:
            ball = replace(quadratic, radius=float(fraction * np.linalg.norm(self.extent)))
            centre = prove_central_ball(closed_loop, ball)
            if centre.offset is not None:
                break
        else:
            assert centre.obstacle is not None
            return self._give_up(centre.obstacle)
        self.evidence = replace(self.evidence, lyapunov=ball)
        can_search = system.n_states <= _MAX_STATES_TO_SEARCH
        level = 2 * math.log(ball.radius) - _BALL_OFFSET
        self._update_best(
            ball,
            level,
            z=None,
            obstacle=Obstacle.TIMEOUT if can_search else Obstacle.MANY_STATES,
            n_boxes=1,
        )
        if not can_search:
            return None

        law = BulkFeedback(system, self.best.controller)
        survey = attempt(
            partial(Survey.of, system, law, ball.whitening, self.slowest, self.rng),
            _TIME_FOR_SURVEY,
        )
        can_learn = survey is not None and system.n_states <= _MAX_STATES_TO_LEARN
        self.evidence = replace(
            self.evidence,
            simulated_fraction=np.nan if survey is None else survey.converged_fraction,
        )
        with watch((_TIME_FOR_QUADRATIC if can_learn else 1.0) * seconds_left()):
            scattered = self.rng.normal(size=(_N_TEST_POINTS, system.n_states)) * self.extent
            self._search(ball, scattered * self.rng.random((_N_TEST_POINTS, 1)))
        if survey is not None and can_learn:
            self._learn(replace(ball, box=survey.box), survey)
        return None

    def _learn(self, quadratic: Lyapunov, survey: Survey) -> None:
        if self.best.domain_fraction >= min(1.0, survey.converged_fraction / _TARGET_COVERAGE):
            return
        from ._proposing.candidate import LyapunovTrainer  # verifying needs no torch

        candidate, counterexamples, n_idle = (
            LyapunovTrainer(self.closed_loop, quadratic, survey, self.rng),
            None,
            0,
        )
        while seconds_left() > 0 and n_idle < _PATIENCE:
            before = self.best.domain_fraction
            with watch(_TIME_FOR_TRAINING * seconds_left()):
                lyapunov = candidate.train(
                    _LATER_STEPS if counterexamples is not None else _FIRST_STEPS, counterexamples
                )
            counterexamples = self._search(
                lyapunov, survey.draw(lyapunov, candidate.hard_points, _N_TEST_POINTS, self.rng)
            )
            n_idle = 0 if self.best.domain_fraction > before + _MIN_GAIN else n_idle + 1
            if self.best.domain_fraction >= _TARGET_COVERAGE * survey.converged_fraction:
                break

    def _search(self, lyapunov: Lyapunov, Z: Array) -> list[Array]:
        """Prove the highest level that the samples Z do not refute, and return the counterexamples.

        Branch and bound is skipped if that level would give a smaller region than the best so far.
        """
        levels = replace(self.evidence, lyapunov=lyapunov).log_values(
            self.evidence.domain_samples()
        )
        domain_level = levels[np.isfinite(levels)].max(initial=-1e3) + _CORNER_OFFSET * len(
            lyapunov.whitening
        )
        search = Search(self.closed_loop, lyapunov, domain_level, find_counterexample, self.n_jobs)
        search.try_points(Z)
        if np.mean(levels <= search.target) >= self.best.domain_fraction:
            search.run(self.bar)
            obstacle = search.obstacle if search.is_finished else Obstacle.TIMEOUT
            point = (
                search.counterexamples[-1]
                if search.is_finished and search.counterexamples
                else None
            )
            self._update_best(
                lyapunov,
                search.level,
                point,
                obstacle or Obstacle.WORKING_BOX,
                search.n_boxes,
            )
        return search.counterexamples

    def _update_best(
        self, lyapunov: Lyapunov, level: float, z: Array | None, obstacle: Obstacle, n_boxes: int
    ) -> None:
        evidence = replace(self.evidence, lyapunov=lyapunov, n_boxes=n_boxes)
        x = None if z is None else self.system.set_point.state + lyapunov.inverse[0] @ z
        new = Certificate(
            math.exp(level - 2 * ROUNDING_OF_LEVEL), self.best.controller, x, _evidence=evidence
        )
        gain = new.domain_fraction - self.best.domain_fraction
        # Two quadratic regions may be too small to contain a sample, so compare their levels.
        if gain > 0 or (gain == 0 and not lyapunov.layers and new.level >= self.best.level):
            self.best, self._obstacle = new, obstacle
            self.bar.set_postfix({"proved": f"{new.domain_fraction:.1%}"}, refresh=False)

    def _give_up(self, obstacle: Obstacle) -> None:
        self._obstacle = obstacle

    def explained(self) -> Certificate:
        """Return the best certificate, with what stopped it in words."""
        text = explain(self._obstacle, self.best.counterexample, self.system, self.closed_loop)
        return replace(self.best, _evidence=replace(evidence_of(self.best), obstacle=text))
