"""Pick the code that simulates and linearises a closed loop, by the class of the system's timing.

No other module of this package tests that class. A new kind of timing needs a row in `_VARIANTS`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._loops.feedback import Feedback
from .._system import System
from .._system.timing import ContinuousTime, DiscreteTime, Sampling, Timing, ZeroOrderHold
from .._utils import Array
from ._margins import LinearLoop, linearize
from ._run import Scenario, run_continuous
from ._sampled_margins import DiscreteTimeLoop, SampledLoop, linearize_sampled
from ._sampled_run import run_discrete_time, run_zero_order_hold, with_sample_clock
from ._trajectory import Trajectory


class Variant(NamedTuple):
    """The functions that differ between kinds of timing."""

    #: Add the problem's timing to the scenario that the user gave.
    prepare: Callable[[System, Scenario], Scenario]
    #: Simulate one closed-loop trajectory of a prepared scenario.
    run: Callable[[System, Feedback, Scenario], Trajectory]
    #: Linearise the closed loop at each of a stack of equilibria.
    linearize: Callable[[System, Feedback, Array], list[LinearLoop]]


_VARIANTS: dict[type[Timing], Variant] = {
    ContinuousTime: Variant(
        prepare=lambda system, scenario: scenario,
        run=run_continuous,
        linearize=linearize,
    ),
    ZeroOrderHold: Variant(
        prepare=with_sample_clock,
        run=run_zero_order_hold,
        linearize=partial(linearize_sampled, SampledLoop),
    ),
    DiscreteTime: Variant(
        prepare=with_sample_clock,
        run=run_discrete_time,
        linearize=partial(linearize_sampled, DiscreteTimeLoop),
    ),
}


def variant_for(system: System) -> Variant:
    return _VARIANTS[type(system.timing)]


def sampling_of(system: System) -> Sampling | None:
    """Return the timing of a sampled problem, and None in continuous time."""
    return system.timing if isinstance(system.timing, Sampling) else None
