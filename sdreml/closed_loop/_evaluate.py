"""Judge a controller by its accuracy, its local stability and its closed loops."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import as_feedback
from .._loops.ensemble import Outcome, default_horizon, run_ensemble
from .._loops.feedback import STEP, Feedback, LinearFeedback, SDREFeedback, loop_jacobian
from .._utils.linalg import central_slopes
from .._utils.parallel import progress_bar
from .._utils.scores import pooled_r2
from .._utils.validation import Array, Seed, as_generator, as_rows, check_integer, check_positive
from ..problems._problem import ControlProblem, system_of
from ..problems._system import System
from ..sdre._stack import solve_states, state_report
from ._report import LABELS, Evaluation


def evaluate(
    problem: ControlProblem,
    controller: Any,
    *,
    n_samples: int = 1000,
    n_trajectories: int = 50,
    t_final: float | None = None,
    starts: ArrayLike | None = None,
    vectorized: bool = False,
    random_state: Seed = None,
    verbose: bool = False,
) -> Evaluation:
    """Compare a controller with LQR, the least-squares linear law and SDRE.

    All four meet the same states, starts and control bounds. Costs are good to about 0.2 %.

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
        By default, 25 time constants of LQR's slowest pole.
    starts : array_like of shape (N, n), optional
        Starts of your own, in place of the random ones.
    vectorized : bool
        Whether a plain callable maps a stack (N, n) to (N, m), which is much faster.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Evaluation
    """
    system = system_of(problem)
    feedback = as_feedback(system, controller, vectorized)
    n_samples, n = check_integer(n_samples, "n_samples", 2), system.n_states
    t_final = default_horizon(system) if t_final is None else check_positive(t_final, "t_final")
    for_states, for_starts = as_generator(random_state).spawn(2)
    if starts is None:
        count = check_integer(n_trajectories, "n_trajectories")
        starts = system.domain.uniform(count, for_starts)
    starts = as_rows(starts, n, "starts")[0].copy()
    check_integer(len(starts), "The number of starts")
    # A controller that cannot answer here is a mistake to raise, not a loop to count as lost.
    at_rest = feedback.control(system.set_point.state[None])[0]

    with progress_bar(5, "Evaluating", "stage", verbose) as bar:
        states = system.domain.uniform(n_samples + max(n_samples, 4 * n), for_states)
        parts, failures = solve_states(system, states, ["control"])
        solved = np.flatnonzero(~np.isnan(parts["control"][:, 0]))
        test, train = solved[solved < n_samples], solved[solved >= n_samples]
        if not test.size or not train.size:
            raise state_report(failures, states, "check the coefficients")
        offsets = system.set_point.offset(states[train]) / system.domain.scale
        fit = np.linalg.lstsq(
            offsets, system.set_point.control - parts["control"][train], rcond=None
        )[0]
        laws = {
            "controller": feedback,
            "lqr": LinearFeedback(system, system.lqr.gain),
            "linear": LinearFeedback(system, fit.T / system.domain.scale),
            "sdre": SDREFeedback(system),
        }
        bar.update()
        outcomes = {}
        for name, law in laws.items():
            outcomes[name] = run_ensemble(system, law, starts, t_final)
            bar.update()

    reference = system.clip(parts["control"][test])
    rows = {}
    for name, law in laws.items():
        predicted = reference if name == "sdre" else law.control_or_nan(states[test])
        figures = _loop_figures(outcomes[name], outcomes["sdre"])
        r2, abscissa = pooled_r2(reference, predicted), _spectral_abscissa(system, law)
        rows[name] = Evaluation(r2, abscissa, **figures, starts=starts, t_final=t_final)
    result = rows.pop("controller")
    notes = _findings(system, result, at_rest, outcomes)
    if failures:
        notes.append(
            f"The SDRE has no solution at {len(failures)} of {len(states)} states drawn; "
            "r² leaves them out."
        )
    return replace(result, baselines=rows, notes=tuple(notes))


def _spectral_abscissa(system: System, law: Feedback) -> float:
    X = system.set_point.state[None]
    U, slopes = law.linearize(X)
    if not isinstance(law, SDREFeedback):
        # Richardson's step removes the h² term, by which a cubic law would look linear.
        slopes = (
            4 * slopes - central_slopes(law.control_or_nan, X, 2 * STEP * system.domain.scale)
        ) / 3
    J = loop_jacobian(system, X, U, slopes)[0]
    return float(np.linalg.eigvals(J).real.max()) if np.isfinite(J).all() else np.nan


def _loop_figures(outcome: Outcome, reference: Outcome) -> dict[str, Any]:
    ratios = np.ones(len(outcome.cost))
    np.divide(outcome.cost, reference.cost, out=ratios, where=reference.cost != 0)
    ratios[~outcome.settled] = np.inf
    ratios[~reference.settled] = np.nan
    compared = ratios[reference.settled] if reference.settled.any() else ratios
    return {
        "stabilized_fraction": float(outcome.settled.mean()),
        "cost_ratio": float(np.median(compared)),
        "worst_cost_ratio": float(compared.max()),
        "cost_ratios": ratios,
        "saturated_fraction": float(
            outcome.saturated_time.sum() / (outcome.moving_time.sum() or 1)
        ),
    }


def _findings(
    system: System, result: Evaluation, at_rest: Array, outcomes: dict[str, Outcome]
) -> list[str]:
    notes = []
    margin = 1e-7 / default_horizon(system)
    if result.spectral_abscissa > margin:
        notes.append(
            "The equilibrium is unstable under this controller: the closed loop has an "
            f"eigenvalue with real part {result.spectral_abscissa:+.3g}."
        )
    elif not result.spectral_abscissa < -margin:
        notes.append("The linearised loop does not show that the equilibrium attracts.")
    typical = np.abs(system.lqr.gain) @ system.domain.scale + np.abs(system.set_point.control)
    miss = np.abs(at_rest - system.set_point.control)
    if (miss > 1e-5 * typical).any():
        notes.append(
            f"At xₑ the controller misses uₑ by {miss.max():.3g}, so the loop cannot rest "
            "exactly there."
        )
    if np.isnan(result.control_r2):
        notes.append("The controller fails at some states of the domain, so it has no r².")
    if not outcomes["sdre"].settled.any():
        notes.append("SDRE stabilises no start by t_final, so there is no cost to compare with.")
    for name, outcome in outcomes.items():
        if outcome.undecided.any():
            notes.append(
                f"{outcome.undecided.sum()} loops under {LABELS.get(name, 'the controller')} ran "
                "out of integration steps and count as not stabilised; simulate can follow them."
            )
    return notes
