"""The cubic through a step's ends and their rates."""

from .validation import Array


def hermite_offsets(along: Array, change: Array, first: Array, last: Array) -> Array:
    """Return x − x(0) at shares of the step. `first` and `last` are h·ẋ at its ends."""
    bulge = (1 - along) * (first - change) - along * (last - change)
    return along * (change + (1 - along) * bulge)
