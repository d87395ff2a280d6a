"""Warnings that point at the user's own line."""

import warnings
from inspect import currentframe
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


class ResampledWarning(UserWarning):
    """Some states had no label, and others took their place."""


class NotConvergedWarning(UserWarning):
    """Some trajectories reach the set-point, but are not shown to be optimal."""


class ApproximationWarning(UserWarning):
    """SDRE solves a simpler problem than the one that was given."""


class LooksDiscreteWarning(UserWarning):
    """A rate may be a step of a model in discrete time."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level, outermost = currentframe(), 1, 1
    while frame is not None:
        if _PACKAGE in Path(frame.f_code.co_filename).parents:
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
