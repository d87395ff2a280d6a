"""Reference controllers, simulation, and closed-loop evaluation."""

from .._loops.controllers import lqr_controller, sdre_controller
from ._evaluate import evaluate
from ._report import Evaluation
from ._simulate import simulate
from ._trajectory import Trajectory

__all__ = ["Evaluation", "Trajectory", "evaluate", "lqr_controller", "sdre_controller", "simulate"]
