"""Warnings that are attributed to the calling line in the user's code."""

import warnings
from inspect import currentframe
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level, outermost = currentframe(), 1, 1
    while frame is not None:
        if _PACKAGE in Path(frame.f_code.co_filename).parents:
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
