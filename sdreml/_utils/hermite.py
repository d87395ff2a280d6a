"""Cubic Hermite interpolation within an integration step."""

from .validation import Array


def hermite_offsets(along: Array, change: Array, first: Array, last: Array) -> Array:
    """Return x − x(0) at the fractions `along` of the step.

    `change` is the change of x over the step, and `first` and `last` are h·ẋ at its ends.
    """
    bulge = (1 - along) * (first - change) - along * (last - change)
    return along * (change + (1 - along) * bulge)
