"""Stacks of Riccati and Lyapunov equations."""

from ._care import solve_care
from ._errors import RiccatiError

__all__ = ["RiccatiError", "solve_care"]
