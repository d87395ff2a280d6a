"""Combine a problem and a controller with the sample time and delay that the user asks for."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .._loops.controllers import ControllerLike, as_feedback, check_sample_time, deployed, layout_of
from .._loops.feedback import Feedback, reads_previous
from .._loops.timing import read_delay
from .._system import System
from .._system.sampled.system import sample
from .._system.timing import ZeroOrderHold
from .._utils.times import is_same_time
from .._utils.validation import check_positive
from ._variants import sampling_of


class Conditions(NamedTuple):
    """What to simulate. If the system is sampled, it holds the timing and both times are None."""

    system: System
    feedback: Feedback
    sample_time: float | None
    delay: float | None


def conditions_for(
    system: System,
    controller: ControllerLike,
    sample_time: float | None,
    delay: float | None,
    vectorized: bool = False,
) -> Conditions:
    law, sampling = deployed(system, controller), sampling_of(system)
    needs_previous = (
        callable(law) and reads_previous(law) and (sampling is not None or _requires_previous(law))
    )
    if sample_time is None:
        check_sample_time(system, law)
    sample_time, delay = _without_rounding(system, sample_time, delay)
    # The arguments that the law takes, whatever timing it is then tried with.
    layout = layout_of(law) or system.layout
    preview = layout.n_preview if system.parameters else 0
    if sampling is None and not ((needs_previous or preview) and sample_time is not None):
        return Conditions(system, as_feedback(system, law, vectorized), sample_time, delay)

    base = sampling or ZeroOrderHold(period=1.0)
    wanted = base.with_times(
        base.period if sample_time is None else sample_time,
        base.delay if delay is None else delay,
    )
    n_kept = max(layout.n_past_inputs, needs_previous or base.reads_previous)
    wanted = replace(wanted, n_kept=int(n_kept), preview=max(base.preview, preview))
    if sampling is None or (sampling.describe(), sampling.n_past_inputs) != (
        wanted.describe(),
        wanted.n_past_inputs,
    ):
        system = sample(system.unsampled, wanted)
    return Conditions(system, as_feedback(system, law, vectorized, layout), None, None)


def _without_rounding(
    system: System, sample_time: float | None, delay: float | None
) -> tuple[float | None, float | None]:
    """Check both times, and remove rounding differences from the problem's times or from zero."""
    sampling = sampling_of(system)
    if sample_time is not None:
        sample_time = check_positive(sample_time, "sample_time")
        if sampling is not None and is_same_time(sample_time, sampling.period):
            sample_time = sampling.period
    if delay is not None:
        problem_scale = system.scales.time_constant if sampling is None else sampling.period
        delay = read_delay(delay, time_scale=sample_time or problem_scale)
        if sampling is not None and is_same_time(delay, sampling.delay):
            delay = sampling.delay
    return sample_time, delay


def _requires_previous(law: Callable[..., object]) -> bool:
    """Return whether the law must be given `previous`.

    If the argument is optional, the function may use it for another purpose.
    """
    if hasattr(law, "reads_previous"):
        return True
    return inspect.signature(law).parameters["previous"].default is inspect.Parameter.empty
