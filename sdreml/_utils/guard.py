"""Call a user's model where it may not be defined."""

from collections.abc import Callable

import numpy as np

from .validation import Array

#: The exceptions that a model raises where it is undefined, for example outside a lookup table.
MODEL_ERRORS = (ArithmeticError, LookupError, ValueError)


def or_nan(function: Callable[..., Array], shape: tuple[int, ...], *stacks: Array) -> Array:
    """Apply `function` to the rows of `stacks`, with NaN of `shape` for each row that raises."""
    try:
        return function(*stacks)
    except MODEL_ERRORS:
        if len(stacks[0]) == 1:
            return np.full((1, *shape), np.nan)
        halves = zip(*(np.array_split(stack, 2) for stack in stacks))
        return np.concatenate([or_nan(function, shape, *half) for half in halves])
