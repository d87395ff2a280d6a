"""Ways to turn the control problem into one with finitely many unknowns."""

from ..._system import System
from .interface import Transcription
from .midpoint import Midpoint


def transcribe(system: System) -> Transcription:
    return Midpoint(system)
