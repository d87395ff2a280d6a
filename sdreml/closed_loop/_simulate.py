"""The public simulator: its arguments, and the times at which a run is sampled."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import as_feedback
from .._utils.memory import check_fits_in_memory
from .._utils.validation import Array, as_finite, as_vector, brief, check_integer, check_positive
from ..problems._problem import ControlProblem, system_of
from ._run import Run, Trajectory


def simulate(
    problem: ControlProblem,
    controller: Any,
    x0: ArrayLike,
    t_final: float,
    *,
    sample_time: float | None = None,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-7,
    atol: float = 1e-9,
    max_steps: int = 200_000,
) -> Trajectory:
    """Integrate ``ẋ = f(x) + B(x)u`` and its cost under feedback, stiff or not.

    A loop that blows up, or whose controller fails on the way, raises nothing: it returns
    promptly with its status and the trajectory so far. A law with jumps, such as the gradient of
    a ReLU network, can chatter without end. From then on it is sampled finely, and the
    trajectory's `message` says so.

    Parameters
    ----------
    problem : ControlProblem
        Its control bounds are applied to any controller.
    controller : callable, fitted estimator, gradient pipeline, or None
        A callable maps one state (n,) to (m,). None holds the input at uₑ.
    x0 : array_like of shape (n,)
    t_final : float
    sample_time : float, optional
        Read the controller this often, and hold its output in between.
    t_eval : array_like of shape (T,), optional
        Increasing times in [0, t_final] to report; by default, the integrator's own steps.
    rtol, atol : float
        Error tolerances. `atol` is in half-widths of the domain.
    max_steps : int
        The run fails after this many steps, counted afresh for each sample.

    Returns
    -------
    Trajectory
    """
    system = system_of(problem)
    feedback = as_feedback(system, controller)
    x0 = as_finite(x0, "x0")
    if x0.size != system.n_states:
        raise ValueError(f"x0 must be one state, of shape ({system.n_states},); got {x0.shape}.")
    x0 = as_vector(x0.ravel(), system.n_states, "x0")
    t_final = check_positive(t_final, "t_final")
    rtol, atol = check_positive(rtol, "rtol"), check_positive(atol, "atol")
    times, max_steps = _read_times(t_eval, t_final), check_integer(max_steps, "max_steps")
    run = Run(system, feedback, x0, times, rtol, atol, max_steps)

    ends = np.array([t_final])
    if sample_time is not None:
        count = int(np.ceil(t_final / check_positive(sample_time, "sample_time") - 1e-9))
        check_fits_in_memory(count * (len(x0) + 2), f"{count:,} samples", "Raise sample_time.")
        ends = np.append(sample_time * np.arange(1, count), t_final)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its complaints come back as a status
        return run.complete(ends, hold=sample_time is not None)


def _read_times(t_eval: ArrayLike | None, t_final: float) -> Array | None:
    if t_eval is None:
        return None
    times = as_finite(t_eval, "t_eval")
    if times.ndim != 1 or (np.diff(times) <= 0).any() or ((times < 0) | (times > t_final)).any():
        raise ValueError(f"t_eval must be increasing times in [0, {t_final}]; got {brief(times)}.")
    return times
