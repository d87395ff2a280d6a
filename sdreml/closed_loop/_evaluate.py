"""Judge a controller by its accuracy, its local stability and its closed loops."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import as_feedback
from .._loops.ensemble import FINE, ROUGH, Outcome, default_horizon, run_ensemble, total_costs
from .._loops.feedback import Feedback, LinearFeedback, SDREFeedback
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.scores import pooled_r2
from .._utils.validation import (
    Array,
    Seed,
    as_generator,
    as_rows,
    check_flag,
    check_integer,
    check_positive,
)
from ..optimal._stack import optimal_costs
from ..problems._problem import ControlProblem, system_of
from ..problems._system import NOT_AFFINE, System
from ..sdre._stack import solve_states
from . import _findings
from ._figures import cost_ratios, overshoots, spectral_abscissa
from ._report import Evaluation


def evaluate(
    problem: ControlProblem,
    controller: Any,
    *,
    n_samples: int = 1000,
    n_trajectories: int = 50,
    t_final: float | None = None,
    starts: ArrayLike | None = None,
    optimum: bool = True,
    vectorized: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Evaluation:
    """Compare a controller with the optimum, LQR, the least-squares linear law and SDRE.

    All meet the same states, starts and control bounds. Costs are good to about 0.01 %. They are
    good to 0.2 % without `optimum`, as is SDRE's with more than eight states.

    Parameters
    ----------
    problem : ControlProblem
    controller : callable, fitted estimator, gradient pipeline, or None
        As for :func:`simulate`.
    n_samples : int
        Uniform states of the domain for r². The linear law is fitted on as many others.
    n_trajectories : int
        Closed loops, from uniform starts in the domain.
    t_final : float, optional
        By default, 25 time constants of LQR's slowest pole, and longer for a loop that has not
        settled by then but still converges.
    starts : array_like of shape (N, n), optional
        Starts of your own, in place of the random ones.
    optimum : bool
        Whether to solve for the optimal cost from each start, as :func:`solve_optimal` does.
    vectorized : bool
        Whether a plain callable maps a stack (N, n) to (N, m), which is much faster.
    n_jobs : int, optional
        Workers for the optimum, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Evaluation
    """
    system = system_of(problem)
    feedback = as_feedback(system, controller, vectorized)
    n_samples, optimum = check_integer(n_samples, "n_samples", 2), check_flag(optimum, "optimum")
    t_final = None if t_final is None else check_positive(t_final, "t_final")
    check_n_jobs(n_jobs)
    for_states, for_starts, for_guesses = as_generator(random_state).spawn(3)
    if starts is None:
        count = check_integer(n_trajectories, "n_trajectories")
        starts = system.domain.uniform(count, for_starts)
    starts = as_rows(starts, system.n_states, "starts")[0].copy()
    check_integer(len(starts), "The number of starts")
    # A controller that cannot answer here is a mistake to raise, not a loop to count as lost.
    at_rest = feedback.control(system.set_point.state[None])[0]

    with progress_bar(5 + optimum, "Evaluating", "stage", verbose) as bar:
        sample = _sample_sdre(system, n_samples, for_states)
        laws = {
            "controller": feedback,
            "lqr": LinearFeedback(system, system.lqr.gain),
            "linear": LinearFeedback(system, sample.linear_gain),
            "sdre": SDREFeedback(system),
        }
        bar.update()
        outcomes = {}
        for name, law in laws.items():
            tolerance = FINE if optimum and not law.is_slow else ROUGH
            outcomes[name] = run_ensemble(system, law, starts, t_final, tolerance)
            bar.update()
        rows = {
            name: _row(
                system,
                law,
                outcomes[name],
                outcomes["sdre"],
                sample,
                starts,
                t_final or default_horizon(system),
            )
            for name, law in laws.items()
        }
        if optimum:
            best = optimal_costs(system, starts, laws=[feedback], rng=for_guesses, n_jobs=n_jobs)
            rows = _with_optimum(system, rows, outcomes, best)
            bar.update()

    result = rows.pop("controller")
    notes = [
        *_findings.about_equilibrium(system, result, at_rest),
        *_findings.about_starts(result, outcomes["controller"]),
        *_findings.about_lqr(system, outcomes),
        *_findings.about_domain(system, starts, outcomes["controller"]),
        *_findings.about_inputs(result),
        *_findings.about_gaps(result, outcomes),
    ]
    if not system.dynamics.is_affine:
        notes.append(NOT_AFFINE)
    if sample.n_failed:
        notes.append(
            f"The SDRE has no solution at {sample.n_failed} of {sample.n_drawn} states drawn; "
            "r² leaves them out."
        )
    return replace(result, baselines=rows, notes=tuple(notes))


class _SDRESample(NamedTuple):
    """SDRE's control at test states, and the linear law that fits it best at others."""

    states: Array
    controls: Array
    linear_gain: Array
    n_drawn: int
    n_failed: int


def _sample_sdre(system: System, n_samples: int, rng: np.random.Generator) -> _SDRESample:
    states = system.domain.uniform(n_samples + max(n_samples, 4 * system.n_states), rng)
    parts, failures = solve_states(system, states, ["control"])
    solved = np.flatnonzero(~np.isnan(parts["control"][:, 0]))
    test, train = solved[solved < n_samples], solved[solved >= n_samples]
    offsets = system.set_point.offset(states[train]) / system.domain.scale
    efforts = system.set_point.control - parts["control"][train]
    return _SDRESample(
        states=states[test],
        controls=system.clip(parts["control"][test]),
        linear_gain=np.linalg.lstsq(offsets, efforts, rcond=None)[0].T / system.domain.scale,
        n_drawn=len(states),
        n_failed=len(failures),
    )


def _row(
    system: System,
    law: Feedback,
    outcome: Outcome,
    sdre: Outcome,
    sample: _SDRESample,
    starts: Array,
    t_final: float,
) -> Evaluation:
    r2, r2_by_input = np.nan, np.full(system.n_controls, np.nan)
    if len(sample.states):
        is_sdre = isinstance(law, SDREFeedback)
        predicted = sample.controls if is_sdre else law.control_or_nan(sample.states)
        r2 = pooled_r2(sample.controls, predicted)
        r2_by_input[:] = [pooled_r2(*pair) for pair in zip(sample.controls.T, predicted.T)]
    ratios = cost_ratios(*(np.where(loop.settled, loop.cost, np.inf) for loop in (outcome, sdre)))
    return Evaluation(
        control_r2=r2,
        spectral_abscissa=spectral_abscissa(system, law),
        stabilized_fraction=float(outcome.settled.mean()),
        cost_ratio=ratios.median,
        worst_cost_ratio=ratios.worst,
        cost_ratios=ratios.each,
        saturated_fraction=float(outcome.saturated_time.sum() / (outcome.moving_time.sum() or 1)),
        starts=starts,
        t_final=max(t_final, float(outcome.end_time[outcome.settled].max(initial=0))),
        control_r2_by_input=r2_by_input,
        left_domain_fraction=float(overshoots(system, outcome, starts).any(axis=1).mean()),
        optimal_cost_ratios=np.full(len(starts), np.nan),
    )


def _with_optimum(
    system: System, rows: dict[str, Evaluation], outcomes: dict[str, Outcome], best: Array
) -> dict[str, Evaluation]:
    costs = {name: total_costs(system, outcome) for name, outcome in outcomes.items()}
    cheapest_loop = np.min(list(costs.values()), axis=0)
    # The optimum is a local one, so a loop can beat it by more than the integrator's error.
    best = np.where(cheapest_loop < (1 - 3 * ROUGH) * best, cheapest_loop, best)
    feasible = np.isfinite(best) | np.isfinite(cheapest_loop)
    completed = {}
    for name, row in rows.items():
        ratios = cost_ratios(costs[name], best)
        completed[name] = replace(
            row,
            optimal_cost_ratio=ratios.median,
            worst_optimal_cost_ratio=ratios.worst,
            optimal_cost_ratios=ratios.each,
            feasible=feasible,
        )
    return completed
