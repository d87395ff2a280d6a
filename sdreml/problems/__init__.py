"""Control problems: the general class, and the built-in systems."""

from ._catalogue.allen_cahn import allen_cahn
from ._catalogue.burgers import burgers
from ._catalogue.cart_pole import cart_pole
from ._catalogue.cubic_oscillator import cubic_oscillator
from ._catalogue.cucker_smale import cucker_smale
from ._catalogue.pendulum import pendulum
from ._catalogue.rigid_body import rigid_body
from ._catalogue.van_der_pol import van_der_pol
from ._problem import ControlProblem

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
