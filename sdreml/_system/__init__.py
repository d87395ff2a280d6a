"""A control problem as the other layers see it: a `System`, and the parts that they meet in it."""

from .coefficient import Coefficient
from .fingerprint import Fingerprint, OtherProblemError
from .parameters import check_inside, read_arguments, with_parameters
from .region import Box, SetPoint
from .riccati_terms import control_map
from .system import System

__all__ = ["Box", "Coefficient", "Fingerprint", "OtherProblemError", "SetPoint"]
__all__ += ["System", "check_inside", "control_map", "read_arguments", "with_parameters"]
