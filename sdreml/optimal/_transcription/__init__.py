"""From the control problem to the stages that the interior-point method solves, and back."""

from ..._system import System
from ..._utils import Array
from .._options import SolverOptions
from .base import Transcription
from .held import Held
from .midpoint import Midpoint


def transcribe(
    system: System, options: SolverOptions, margins: Array | None = None
) -> Transcription:
    """With `margins`, return that of the tightened and smoothed problem that labels solve."""
    return (Held if system.timing.is_sampled else Midpoint)(system, options, margins)
