"""The state-dependent Riccati equation at given states."""

from ._stack import SDRESolution, solve_sdre

__all__ = ["SDRESolution", "solve_sdre"]
