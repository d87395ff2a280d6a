"""Optimal trajectories over the infinite horizon, by SQP from many initial states at once.

Each initial state goes through `_guesses`, `_search`, `_refine` and `_nodes`. The second and third
improve trajectories with `_sqp`, which sees the problem through one of the `_transcriptions`, and
computes its steps with `_riccati_pass` and `_line_search`.
"""

from ._solution import OptimalSolution, solve_optimal

__all__ = ["OptimalSolution", "solve_optimal"]
