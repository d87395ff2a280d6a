"""The state-dependent Riccati equation at given states."""

from ._solution import SDRESolution, solve_sdre

__all__ = ["SDRESolution", "solve_sdre"]
