"""Call a user's model where it may not be defined."""

from collections.abc import Callable

import numpy as np

from .validation import Array

#: What a model raises where it is not defined, as a table does beyond its edge.
MODEL_ERRORS = (ArithmeticError, LookupError, ValueError)


def or_nan(function: Callable[..., Array], shape: tuple[int, ...], *stacks: Array) -> Array:
    """Map the rows of `stacks` to results of `shape`, with NaN where the function gives up."""
    try:
        return function(*stacks)
    except MODEL_ERRORS:
        if len(stacks[0]) == 1:
            return np.full((1, *shape), np.nan)
        halves = zip(*(np.array_split(stack, 2) for stack in stacks))
        return np.concatenate([or_nan(function, shape, *half) for half in halves])
