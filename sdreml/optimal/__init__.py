"""Optimal trajectories over the infinite horizon, by SQP on many starts at once.

A start goes through `_guesses`, `_search`, `_refine` and `_nodes`. The second and third improve
paths by `_sqp`. That sees the problem through one of the `_transcriptions`, and takes its steps
from `_riccati_pass` and `_line_search`.
"""

from ._solution import OptimalSolution, solve_optimal

__all__ = ["OptimalSolution", "solve_optimal"]
