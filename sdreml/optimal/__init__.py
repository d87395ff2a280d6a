"""Optimal trajectories over the infinite horizon, by iterative LQR on many starts at once.

A start goes through `_guesses`, `_search`, `_refine` and `_nodes`. The second and third improve
paths by `_descent`, which rests on `_sweep`, and choose their grids by `_mesh`.
"""

from ._solution import OptimalSolution, solve_optimal

__all__ = ["OptimalSolution", "solve_optimal"]
