"""Stacks of Riccati and Lyapunov equations."""

from ..exceptions import RiccatiError
from ._care import solve_care

__all__ = ["RiccatiError", "solve_care"]
