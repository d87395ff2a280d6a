"""Plots, with the ``plot`` extra. Each takes `ax`, returns a Display, and never calls `show`."""

from ._certificate import plot_certificate
from ._closed_loop import plot_cost_ratios, plot_space_time, plot_trajectories
from ._cost_slice import plot_cost_slice
from ._display import Display
from ._models import plot_history, plot_predictions, plot_slice

__all__ = [
    "Display",
    "plot_certificate",
    "plot_cost_ratios",
    "plot_cost_slice",
    "plot_history",
    "plot_predictions",
    "plot_slice",
    "plot_space_time",
    "plot_trajectories",
]
