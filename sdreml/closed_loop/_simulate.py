"""The public simulator: its arguments, and the times at which a run is sampled."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike, as_feedback
from .._loops.timing import read_timing
from .._system import System, check_inside
from .._utils.memory import check_fits_in_memory
from .._utils.validation import Array, as_finite, as_vector, brief, check_integer, check_positive
from ..problems._audited import audited
from ..problems._building.plant import on_plant
from ..problems._problem import ControlProblem, system_of
from ..problems._reading.rate_function import Rate
from ._run import Run
from ._trajectory import Trajectory

# Times at which a function that gives p is looked at, at the least.
_N_LOOKS = 500


@audited
def simulate(
    problem: ControlProblem,
    controller: ControllerLike,
    x0: ArrayLike,
    t_final: float,
    *,
    parameters: ArrayLike | Callable[[float], ArrayLike] | None = None,
    plant: ControlProblem | Rate | None = None,
    sample_time: float | None = None,
    delay: float | None = None,
    t_eval: ArrayLike | None = None,
    rtol: float = 1e-7,
    atol: float = 1e-9,
    max_steps: int = 200_000,
) -> Trajectory:
    """Integrate the model and its cost under feedback, stiff or not.

    A loop that blows up, or whose controller fails on the way, raises nothing: it returns
    promptly with its status and the trajectory so far. A law with jumps, such as the gradient of
    a ReLU network, can chatter without end. From then on it is sampled finely, and the
    trajectory's `message` says so.

    Parameters
    ----------
    problem : ControlProblem
        Its control bounds are applied to any controller.
    controller : callable, fitted estimator, gradient pipeline, or None
        A callable maps one state (n,) to (m,). For a family it also takes p. None holds the input
        at uₑ.
    x0 : array_like of shape (n,)
    t_final : float
    parameters : array_like of shape (k,), or function of time
        For a family, p. A change that lasts less than t_final/500 can be missed.
    plant : ControlProblem or callable, optional
        The true system, as a problem or a plain ``rate(x, u)``, which for a family may also take
        p. It may have jumps, such as Coulomb friction. The cost and the limits stay `problem`'s.
    sample_time : float, optional
        Read the controller this often, and hold its output in between.
    delay : float, optional
        The time that an input takes to reach the plant. Until the first does, the input is uₑ.
        Without a `sample_time`, it is simulated by sampling finely, which keeps the state within
        about 0.05 % of its size. A delay below 0.3 % of the loop's fastest time scale is left out.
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
    timing = read_timing(feedback, sample_time, delay)
    schedule = _read_schedule(system, parameters, t_final)
    if timing is not None:
        count = int(t_final / timing.period)
        check_fits_in_memory(count * (len(x0) + 2), f"{count:,} samples", "Raise sample_time.")
    run = Run(on_plant(system, plant), feedback, x0, schedule, times, rtol, atol, max_steps)
    if callable(parameters):
        # At rest, the steps would grow long enough to pass over a change of p.
        run.longest_step = t_final / _N_LOOKS
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its complaints come back as a status
        trajectory = run.complete(t_final, timing)
    p = trajectory.parameters
    system.audit.check(trajectory.x if p is None else np.hstack([trajectory.x, p]), trajectory.u)
    return trajectory


def _read_schedule(
    system: System, parameters: ArrayLike | Callable[[float], ArrayLike] | None, t_final: float
) -> Callable[[float], Array]:
    """Return p as a checked function of time."""
    box, size = system.parameters, system.n_parameters
    if (parameters is None) != (box is None):
        raise ValueError(
            f"problem has {size} parameters; got parameters={parameters!r}. Pass p, or a function "
            "of time, for a family alone."
        )

    def checked(value: ArrayLike) -> Array:
        p = as_finite(value, "parameters").ravel()
        if box is not None and p.shape != (size,):
            raise ValueError(f"parameters must have shape ({size},); got {p.shape}.")
        if box is not None:
            check_inside(box, p, "parameters")
        return p

    if not callable(parameters):
        fixed = checked([] if parameters is None else parameters)
        return lambda t: fixed
    for t in np.linspace(0, t_final, _N_LOOKS):
        checked(parameters(t))
    return lambda t: checked(parameters(t))


def _read_times(t_eval: ArrayLike | None, t_final: float) -> Array | None:
    if t_eval is None:
        return None
    times = as_finite(t_eval, "t_eval")
    if times.ndim != 1 or (np.diff(times) <= 0).any() or ((times < 0) | (times > t_final)).any():
        raise ValueError(f"t_eval must be increasing times in [0, {t_final}]; got {brief(times)}.")
    return times
