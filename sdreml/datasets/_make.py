"""Sample a problem and label the states."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Array, Seed, as_generator, brief, check_choice, check_integer
from ..problems import allen_cahn, cucker_smale
from ..problems._problem import ControlProblem, system_of
from ..sdre._stack import check_size, solve_states, state_report
from ._sampling import SAMPLINGS, BoxSampler, TrajectorySampler
from ._singular import SpikeWatch

_DERIVATIVES = {"value": "gradient", "control": "jacobian"}


def make_dataset(
    problem: ControlProblem,
    n_samples: int = 1000,
    *,
    target: str = "value",
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Draw states and label them with the SDRE solution.

    Any prefix of the rows, and so any unshuffled fold, is a fair sample. Labels ignore the
    control bounds.

    Parameters
    ----------
    problem : ControlProblem
    n_samples : int
    target : {"value", "control"}
        With ``e = x − xₑ``: ``V = eᵀΠe`` and ``2Πe``, or ``u = uₑ − Ke`` and ``−K``.
    sampling : {"radial", "halton", "sobol", "uniform", "trajectory"}
        ``"radial"`` is scrambled Halton with half of the points shrunk toward the equilibrium.
        ``"trajectory"`` takes states along SDRE closed loops, which may leave the domain.
    gradient : {"frozen", "exact"}
        Whether `grad_y` holds Π still, or is the true derivative of `y`. Exact labels suit
        ``architecture="mlp"`` only.
    on_failure : {"raise", "resample"}
        ``"resample"`` replaces states that have no stabilising solution and warns with the
        count. It still raises where most states fail.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        Workers, as in joblib. The result does not depend on it.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    X : ndarray of shape (N, n)
    y : ndarray of shape (N,) for the value, (N, m) for the control
    grad_y : ndarray of shape (N, n) for the value, (N, m, n) for the control

    Raises
    ------
    RiccatiError
        With every failing index, the cause, and a failing state.
    MemoryError
        At once, if the result cannot fit in memory.
    """
    system = system_of(problem)
    n_samples = check_integer(n_samples, "n_samples")
    check_choice(target, "target", _DERIVATIVES)
    check_choice(sampling, "sampling", SAMPLINGS)
    check_choice(gradient, "gradient", ("frozen", "exact"))
    check_choice(on_failure, "on_failure", ("raise", "resample"))
    check_n_jobs(n_jobs)
    names = [target, f"{gradient}_{_DERIVATIVES[target]}", "size"]
    check_size(system, n_samples, ["state", *names], "Lower n_samples.")

    rng = as_generator(random_state)
    sampler: BoxSampler | TrajectorySampler
    if sampling == "trajectory":
        sampler = TrajectorySampler(system, rng, n_jobs)
        with progress_bar(n_samples, "Sampling", "state", verbose) as bar:
            X = sampler.draw(n_samples, bar)
    else:
        sampler = BoxSampler(system, sampling, rng)
        X = sampler.draw(n_samples)
    labels, failures = solve_states(system, X, names, n_jobs=n_jobs, verbose=verbose)
    watch = SpikeWatch(system, X, labels["size"])
    failures |= watch.failures(labels["size"])
    if failures and on_failure == "raise":
        raise state_report(failures, X, 'pass on_failure="resample" to replace them')

    def draw_more(count: int) -> tuple[dict[str, Array], dict[int, str]]:
        states = sampler.draw(count)
        parts, failed = solve_states(system, states, names, n_jobs=n_jobs)
        return {**parts, "state": states}, failed | watch.failures(parts["size"])

    if failures:
        _replace_failures({**labels, "state": X}, failures, draw_more)
    return X, labels[names[0]], labels[names[1]]


def _replace_failures(
    table: dict[str, Array],
    failures: dict[int, str],
    draw_more: Callable[[int], tuple[dict[str, Array], dict[int, str]]],
) -> None:
    X, first = table["state"], min(failures)
    example = f"The first was x = {brief(X[first])}: {failures[first]}."
    n_drawn, n_failed = len(X), len(failures)
    while failures:
        # A handful of draws says little about the share that fails.
        if n_failed > max(n_drawn / 2, 20):
            error = state_report(failures, X, "check the coefficients")
            reason = f"Resampling gave up, as most states fail: {n_failed} of {n_drawn} drawn."
            error.args = (f"{reason}\n{error}",)
            raise error
        rows = sorted(failures)
        parts, failed = draw_more(len(rows))
        for name, column in table.items():
            column[rows] = parts[name]
        failures = {rows[i]: cause for i, cause in failed.items()}
        n_drawn, n_failed = n_drawn + len(rows), n_failed + len(failed)
    warnings.warn(
        f"{n_failed} of {n_drawn} states drawn had no usable Riccati solution and were "
        f"resampled, so a model learns nothing about them. {example}",
        stacklevel=3,
    )


def make_cucker_smale(
    n_samples: int = 1000,
    *,
    n_agents: int = 20,
    control_weight: float | None = None,
    target: str = "value",
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Return :func:`make_dataset` of ``cucker_smale(n_agents, control_weight=control_weight)``."""
    problem = cucker_smale(n_agents, control_weight=control_weight)
    labels: dict[str, Any] = {"target": target, "gradient": gradient, "on_failure": on_failure}
    running: dict[str, Any] = {"random_state": random_state, "n_jobs": n_jobs, "verbose": verbose}
    return make_dataset(problem, n_samples, sampling=sampling, **labels, **running)


def make_allen_cahn(
    n_samples: int = 1000,
    *,
    n_nodes: int = 51,
    target: str = "value",
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Return :func:`make_dataset` of ``allen_cahn(n_nodes)``."""
    labels: dict[str, Any] = {"target": target, "gradient": gradient, "on_failure": on_failure}
    running: dict[str, Any] = {"random_state": random_state, "n_jobs": n_jobs, "verbose": verbose}
    return make_dataset(allen_cahn(n_nodes), n_samples, sampling=sampling, **labels, **running)
