"""The frame: the affine change of coordinates that a pipeline's steps make, found by probing."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils import Array, as_real
from ..estimators._labels.samples import root_mean_square


class Frame(NamedTuple):
    """z = matrix·x + offset, from the original states x."""

    matrix: Array
    offset: Array

    def then(self, step: Frame) -> Frame:
        return Frame(step.matrix @ self.matrix, step.matrix @ self.offset + step.offset)

    def to_original(self, Z: Array) -> Array:
        return np.linalg.solve(self.matrix, (Z - self.offset).T).T

    def gradient_to_original(self, gradient: Array) -> Array:
        """Convert ∂/∂z to ∂/∂x. The states are along the last axis."""
        n = gradient.shape[-1]
        return gradient @ self.matrix[:n, :n]

    def gradient_from_original(self, gradient: Array) -> Array:
        n = gradient.shape[-1]
        if (np.abs(self.matrix[n:, :n]) > 1e-9 * np.abs(self.matrix[n:]).max(initial=0)).any():
            raise ValueError(
                "The steps mix the states into the parameters. grad_y is the derivative with "
                "respect to the state only, so it cannot be carried through them. Use scalers, or "
                'architecture="auto".'
            )
        return gradient @ np.linalg.inv(self.matrix[:n, :n])


def measure(name: str, step: Any, X: Any) -> tuple[Any, Frame]:
    """Return the step's output, and its affine function z = Mx + c, identified by probing."""

    def apply(points: Array) -> Array:
        points = points.copy()  # the step may work in place
        if hasattr(X, "columns"):
            points = type(X)(dict(zip(X.columns, points.T)))
        return as_real(step.transform(points), f"The output of step {name!r}")

    def make_error(reason: str) -> ValueError:
        return ValueError(
            f"A gradient cannot be carried through step {name!r} ({type(step).__name__}): "
            f"{reason}. Use invertible affine steps, such as the scalers and full-rank PCA."
        )

    states = as_real(X, "X").copy()
    output = step.transform(X)
    n, center = states.shape[1], states.mean(axis=0)
    if np.shape(output)[1:] != (n,):
        raise make_error(f"it turns {n} features into shape {np.shape(output)[1:]}")
    spread = np.maximum(root_mean_square(states - center, 0), 1e-6 * np.abs(center))
    # Points far outside the data reveal a step that clips.
    far = center + 20 * spread * np.random.default_rng(0).normal(size=(8, n))
    points = np.vstack([states, far])
    try:
        with np.errstate(all="ignore"):
            middle, actual = apply(center[None])[0], apply(points)
            scaled = ((apply(center + np.diag(spread)) - apply(center - np.diag(spread))) / 2).T
    except ValueError as error:
        raise make_error("it is not defined everywhere, and so is not affine") from error
    size = np.abs(scaled).sum(axis=1)
    residual = np.abs(actual - middle - (points - center) / spread @ scaled.T)
    if not (residual <= 1e-7 * size + 1e-11 * np.abs(middle)).all():
        raise make_error("it is not affine")
    if not size.all() or np.linalg.cond(scaled / size[:, None]) > 1e10:
        raise make_error("it is not invertible")
    return output, Frame(scaled / spread, middle - scaled / spread @ center)
