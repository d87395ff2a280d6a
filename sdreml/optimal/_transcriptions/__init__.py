"""Ways to turn the control problem into one with finitely many unknowns."""

from ..._system import System
from .constrained import HardMidpoint, SoftMidpoint
from .held import HardHeld, Held
from .interface import Transcription
from .midpoint import Midpoint


def transcribe(system: System) -> Transcription:
    if system.timing.is_sampled:
        return (HardHeld if system.has_hard_constraints else Held)(system)
    if system.constraints is None:
        return Midpoint(system)
    return (HardMidpoint if system.penalty is None else SoftMidpoint)(system)
