"""Control problems: the general class, and the built-in systems."""

from ._allen_cahn import allen_cahn
from ._burgers import burgers
from ._cart_pole import cart_pole
from ._cubic_oscillator import cubic_oscillator
from ._cucker_smale import cucker_smale
from ._pendulum import pendulum
from ._problem import ControlProblem
from ._rigid_body import rigid_body
from ._van_der_pol import van_der_pol

__all__ = [
    "ControlProblem",
    "allen_cahn",
    "burgers",
    "cart_pole",
    "cubic_oscillator",
    "cucker_smale",
    "pendulum",
    "rigid_body",
    "van_der_pol",
]
