"""Optimal trajectories over the infinite horizon, from many initial states at once.

`_search` chooses the guesses and the grids of each initial state. `_transcription` turns a grid
into a nonlinear program, which `_interior_point` solves. `_reporting` gives the trajectories at the
times that users see.
"""

from ._solution import OptimalSolution, solve_optimal

__all__ = ["OptimalSolution", "solve_optimal"]
