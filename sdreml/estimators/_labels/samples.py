"""Labelled samples, in a layout that is the same for both regressors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._utils import as_real
from ..._utils.validation import Array, as_finite, mask_rows


class Samples(NamedTuple):
    """X (N, n), y (N, k), grad (N, k, n) or None, and weights (N,) or None."""

    X: Array
    y: Array
    grad: Array | None
    weight: Array | None
    #: Marks the rows whose grad is valid; None if all are.
    has_grad: Array | None = None

    @classmethod
    def of(cls, X: Array, y: Array, grad: Array | None, weight: Array | None = None) -> Samples:
        """Return the samples, with any mask of `grad` moved to `has_grad`."""
        data = None if grad is None else np.ma.getdata(grad)
        return cls(X, y, data, weight, has_grad=unmasked_rows(grad))

    def map(self, function: Callable[[Array], Array]) -> Samples:
        return Samples._make(part if part is None else function(part) for part in self)

    def take(self, rows: Array) -> Samples:
        return self.map(lambda part: part[rows])

    def weighted(self) -> Samples:
        """Return the rows whose weight is not zero."""
        return self if self.weight is None else self.take(self.weight > 0)


def unmasked_rows(grad_y: ArrayLike | None) -> Array | None:
    """Mark the rows in which no entry is masked; None if that is all of them."""
    if not np.ma.is_masked(grad_y):
        return None
    mask = np.ma.getmaskarray(np.ma.asanyarray(grad_y))
    return np.asarray(~mask.reshape(len(mask), -1).any(axis=1))


def masked_like(grad: Array, given: ArrayLike) -> Array:
    rows = unmasked_rows(given)
    return grad if rows is None else mask_rows(grad, ~rows)


def read_gradient(grad_y: ArrayLike, count: int, k: int, n: int) -> Array:
    """Check grad_y against N samples of k outputs and n states; its shape and mask are kept."""
    grad = as_real(grad_y, "grad_y")
    if np.ma.is_masked(grad_y):
        grad = np.where(
            np.ma.getmaskarray(np.ma.asanyarray(grad_y)) & ~np.isfinite(grad), 0.0, grad
        )
    grad = as_finite(grad, "grad_y")
    allowed: list[tuple[int, ...]] = [(count, k, n)]
    if k == 1:
        allowed = [(count, n), *allowed] + [(count,)] * (n == 1)
    if grad.shape in allowed:
        return masked_like(np.ascontiguousarray(grad), grad_y)
    if sorted(grad.shape) in map(sorted, allowed):
        hint = "It looks transposed: samples come first and states last."
    elif grad.shape[:1] != (count,):
        hint = "It needs one row for each row of X; cross-validation splits it only then."
    else:
        hint = "It must be the derivative of this y: check the target given to make_dataset."
    raise ValueError(f"grad_y must have shape {allowed[0]}; got {grad.shape}. {hint}")


def read_weights(sample_weight: ArrayLike | None, count: int) -> Array | None:
    if sample_weight is None:
        return None
    weight = as_finite(sample_weight, "sample_weight")
    if weight.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must have shape ({count},); got {weight.shape}.")
    if (weight < 0).any() or not weight.any():
        raise ValueError(
            "sample_weight must not be negative, and the weights must not be all zero; "
            f"they range from {weight.min()} to {weight.max()}."
        )
    return np.full(count, weight)


def root_mean_square(values: Array, axis: Any = None) -> Array:
    """Return the RMS for use as a scale: 1 where it would be zero."""
    size = np.sqrt(np.mean(values**2, axis=axis))
    return np.where(size > 0, size, 1.0)
