"""The public simulator: its arguments, and the times at which a run is sampled."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike
from .._loops.timing import read_timing
from .._system import System, check_inside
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
        at uₑ. One that has an argument ``previous`` gets its own last output there.
    x0 : array_like of shape (n,)
        It may be followed by the previous input, if the problem has one. That is uₑ otherwise.
    t_final : float
    parameters : array_like of shape (k,), or function of time
        For a family, p. A change that lasts less than t_final/500 can be missed.
    plant : ControlProblem or callable, optional
        The true system, as a problem or a plain ``rate(x, u)``, which for a family may also take
        p. It may have jumps, such as Coulomb friction. The cost and the limits stay `problem`'s.
    sample_time : float, optional
        Read the controller this often, and hold its output in between. A sampled problem has its
        own timing, and these two then try another.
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
        longest_step=t_final / _N_LOOKS if callable(parameters) else np.inf,
    )
    variant = variant_for(system)
    scenario = variant.prepare(system, scenario)
    if scenario.clock is not None:
        count = int(t_final / scenario.clock.period)
        check_fits_in_memory(count * (len(x0) + 2), f"{count:,} samples", "Raise sample_time.")
    return variant.run(on_plant(system, plant), feedback, scenario)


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
    within = np.clip(times, 0.0, t_final)
    is_outside = np.abs(times - within) > TIME_TOLERANCE * t_final
    if times.ndim != 1 or (np.diff(times) <= 0).any() or is_outside.any():
        raise ValueError(f"t_eval must be increasing times in [0, {t_final}]; got {brief(times)}.")
    return within
