"""Ways to turn the control problem into one with finitely many unknowns."""

from ..._system import System
from .._variants import has_hard_constraints, penalty_of
from .constrained import HardMidpoint, SoftMidpoint
from .held import HardHeld, Held
from .interface import Transcription
from .midpoint import Midpoint


def transcribe(system: System) -> Transcription:
    if system.timing.is_sampled:
        return (HardHeld if has_hard_constraints(system) else Held)(system)
    if system.constraints is None:
        return Midpoint(system)
    return (HardMidpoint if penalty_of(system) is None else SoftMidpoint)(system)
