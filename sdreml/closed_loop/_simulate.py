"""The public simulator, and the checks of its arguments."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike
from .._loops.timing import read_timing
from .._system import System, check_inside
from .._system.member import as_posed
from .._system.rows import signals_of
from .._utils.memory import check_fits_in_memory
from .._utils.times import TIME_TOLERANCE
from .._utils.validation import Array, as_finite, brief, check_integer, check_positive
from ..problems._audited import audited
from ..problems._building.plant import on_plant
from ..problems._problem import ControlProblem, system_of
from ..problems._reading.rate_function import Rate
from ._conditions import conditions_for
from ._run import Scenario
from ._trajectory import Trajectory
from ._variants import variant_for

# A function of time that gives p is evaluated at least this many times.
_N_CHECKS = 500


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
    """Simulate the closed loop from one initial state, and integrate its cost.

    The model may be stiff. If the state diverges, or the controller fails during the simulation,
    nothing is raised: the trajectory so far is returned promptly, with its status. A discontinuous
    law, such as the gradient of a ReLU network, can chatter indefinitely. It is then sampled finely
    for the remaining time, and the trajectory's `message` says so.

    Parameters
    ----------
    problem : ControlProblem
        Its input limits are applied to any controller.
    controller : callable, fitted estimator, gradient pipeline, or None
        A callable maps one state (n,) to (m,). For a family it also takes p. If it has an argument
        ``previous``, it receives its last output there, or under a long delay its last few.
        None holds the input at uₑ.
    x0 : array_like of shape (n,)
        The initial state. It may be followed by the previous input, if the problem has one; the
        default for that is uₑ.
    t_final : float
        The simulation time.
    parameters : array_like of shape (k,), or function of time
        For a family, p. A change that lasts less than t_final/500 can be missed. For a sampled
        family it may be a signal (length, k), with p during each sample, whose last row is held.
        A law with preview gets its window from it, so a function is also called beyond `t_final`.
    plant : ControlProblem or callable, optional
        The true system, as a problem or a plain ``rate(x, u)``, which for a family may also take
        p. It may have discontinuities, such as Coulomb friction. The cost and the limits are still
        those of `problem`.
    sample_time : float, optional
        Evaluate the controller with this period, under a zero-order hold. For a sampled problem,
        `sample_time` and `delay` override the problem's timing.
    delay : float, optional
        The time that an input takes to reach the plant. Until the first arrives, the input is uₑ.
        Without a `sample_time`, the delay is simulated by sampling finely, with an error in the
        state of up to about 0.05 % of its size. A delay below 0.3 % of the closed loop's fastest
        time scale is ignored.
    t_eval : array_like of shape (T,), optional
        Increasing output times in [0, t_final]; by default, the integrator's steps.
    rtol, atol : float
        Error tolerances. `atol` is in half-widths of the domain.
    max_steps : int
        The simulation fails after this many steps. The count restarts at each sample.

    Returns
    -------
    Trajectory

    See Also
    --------
    evaluate : Many trajectories, compared with the optimum.

    References
    ----------
    The SciPy manual, ``scipy.integrate.LSODA``: the integrator.

    Examples
    --------
    Under u = −x, the plant ẋ = u decays as exp(−t).

    >>> from sdreml import ControlProblem, simulate
    >>> problem = ControlProblem(A=0, B=1, Q=1, R=1, domain=(-2, 2))
    >>> run = simulate(problem, lambda x: -x, x0=[1.0], t_final=1)
    >>> print(run.status, run.x[-1].round(3))
    finished [0.368]
    """
    system, feedback, sample_time, delay = conditions_for(
        system_of(problem), controller, sample_time, delay
    )
    x0, n = as_finite(x0, "x0"), system.layout.n_plant_states
    is_several_rows = np.squeeze(x0).ndim > 1 or (x0.shape[-1:] == (n,) and x0.size > n)
    if x0.size not in (n, system.n_states) or is_several_rows:
        raise ValueError(f"x0 must be one state, of shape ({n},); got {x0.shape}.")
    x0, previous = np.split(x0.ravel(), [n])
    t_final = check_positive(t_final, "t_final")
    rtol, atol = check_positive(rtol, "rtol"), check_positive(atol, "atol")
    times, max_steps = _read_times(t_eval, t_final), check_integer(max_steps, "max_steps")
    scenario = Scenario(
        x0=x0,
        previous=previous,
        clock=read_timing(feedback, sample_time, delay),
        schedule=_read_schedule(system, parameters, t_final),
        t_final=t_final,
        t_eval=times,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        # In steady state, the steps would grow long enough to miss a change of p.
        longest_step=t_final / _N_CHECKS if callable(parameters) else np.inf,
    )
    variant = variant_for(system)
    scenario = variant.prepare(system, scenario)
    if scenario.clock is not None:
        count = int(t_final / scenario.clock.period)
        check_fits_in_memory(count * (len(x0) + 2), f"{count:,} samples", "Raise sample_time.")
    run = variant.run(as_posed(on_plant(system, plant)), feedback, scenario)
    violations = np.empty((len(run.t), 0))
    if system.soft is not None:
        rows = run.x if run.parameters is None else np.hstack([run.x, run.parameters])
        violations = system.soft.violations(rows, run.u)
    return replace(run, soft_violations=violations)


def _read_schedule(
    system: System, parameters: ArrayLike | Callable[[float], ArrayLike] | None, t_final: float
) -> Callable[[float], Array]:
    """Return p as a checked function of time."""
    box, size = system.parameters, system.n_parameters
    if (parameters is None) != (box is None):
        raise ValueError(
            f"problem has {size} parameters; got parameters={parameters!r}. Pass p, or a function "
            "of time, if the problem has parameters, and None otherwise."
        )

    def checked(value: ArrayLike) -> Array:
        # A copy, since a function may return the same array each time.
        p = as_finite(value, "parameters").flatten()
        if box is not None and p.shape != (size,):
            raise ValueError(f"parameters must have shape ({size},); got {p.shape}.")
        if box is not None:
            check_inside(box, p, "parameters")
        return p

    period = system.timing.sample_time
    if (
        period
        and parameters is not None
        and not callable(parameters)
        and np.size(parameters) != size
    ):
        signal, *others = signals_of(system, parameters, "parameters")
        if others:
            raise ValueError(
                f"parameters must be one signal, of shape (length, {size}); got "
                f"{np.shape(parameters)}."
            )
        return lambda t: signal[min(int(t / period + TIME_TOLERANCE), len(signal) - 1)]
    if not callable(parameters):
        fixed = checked([] if parameters is None else parameters)
        return lambda t: fixed
    for t in np.linspace(0, t_final + system.layout.n_preview * (period or 0), _N_CHECKS):
        checked(parameters(t))
    return lambda t: checked(parameters(t))


def _read_times(t_eval: ArrayLike | None, t_final: float) -> Array | None:
    if t_eval is None:
        return None
    times = as_finite(t_eval, "t_eval")
    within = np.clip(times, 0.0, t_final)
    is_outside = np.abs(times - within) > TIME_TOLERANCE * t_final
    if times.ndim != 1 or (np.diff(times) <= 0).any() or is_outside.any():
        raise ValueError(f"t_eval must be increasing times in [0, {t_final}]; got {brief(times)}.")
    return within
