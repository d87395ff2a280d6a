"""The internal form of a control problem: the `System`, and the parts that other layers use."""

from .arguments import read_arguments
from .coefficient import Coefficient
from .fingerprint import Fingerprint, OtherProblemError
from .parameters import check_inside, with_parameters
from .region import Box, SetPoint
from .riccati_terms import control_map
from .system import System

__all__ = ["Box", "Coefficient", "Fingerprint", "OtherProblemError", "SetPoint"]
__all__ += ["System", "check_inside", "control_map", "read_arguments", "with_parameters"]
