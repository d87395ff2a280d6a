"""Choose finite-difference step sizes that suit the numerical precision of a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils import Array
from .._utils.differences import central_jacobian

# Steps in half-widths of the domain. In float64, central differences balance truncation against
# rounding near ∛ε. Second differences divide the rounding error by the square of their step.
_FIRST, _SECOND = 2.0**-17, 2.0**-14
# Longer steps to try. The ratio 3.3 keeps them from being multiples of a binary rounding unit.
_WIDER = _FIRST * 3.3 ** np.arange(9)
# A model has full precision if its derivatives at two steps agree to this, relative to their row.
_AGREEMENT = 1e-5
# If no two neighbouring steps agree to this, the model has no usable derivative.
_WORST_AGREEMENT = 0.05


@dataclass(frozen=True, eq=False)
class DifferenceSteps:
    """The steps for first and second differences along each state, in that state's units."""

    first: Array
    second: Array
    #: The model's rounding error, relative to its change over the domain; zero for float64.
    noise: float = 0.0

    @property
    def scale(self) -> Array:
        """The size of each state, for a model in float64."""
        return self.first / _FIRST


def plain_steps(scale: Array) -> DifferenceSteps:
    return DifferenceSteps(first=_FIRST * scale, second=_SECOND * scale)


def choose_steps(
    name: str, function: Callable[[Array], Array], X: Array, scale: Array
) -> DifferenceSteps:
    """Choose the steps for `function`, longer where its rounding error at the states X is large."""

    def slopes(fraction: float) -> Array:
        return np.nan_to_num(central_jacobian(function, X, fraction * scale) * scale)

    fine, wide = slopes(_FIRST), slopes(_WIDER[3])
    # An output that is constant up to rounding has no derivatives to set a scale, so use a floor.
    values = np.abs(np.nan_to_num(function(X), posinf=0, neginf=0)).max(axis=0)
    floor = 1e-5 * (np.abs(wide).max() + values)[:, None] + 1e-300

    def disagreement(first: Array, second: Array) -> Array:
        """Return for each state the largest typical difference, relative to its row."""
        unit = np.maximum(floor, np.abs([first, second]).max(axis=(0, 1, 3))[:, None])
        return (np.median(np.abs(first - second), axis=0) / unit).max(axis=0)

    if (disagreement(fine, wide) <= _AGREEMENT).all() and fine.any():
        return plain_steps(scale)
    # A model with high curvature fails that test too, but passes with a still shorter step.
    ladder = [fine, *(slopes(fraction) for fraction in _WIDER[1:])]
    n_nonzero = (np.median(np.abs(ladder), axis=1) > 1e-3 * floor).sum(axis=1)
    is_unresolved = n_nonzero < n_nonzero[:-1].max(axis=0)
    is_precise = (disagreement(slopes(_FIRST / 8), fine) <= _AGREEMENT) & ~is_unresolved[0]
    errors = np.array([disagreement(*pair) for pair in zip(ladder, ladder[1:])])
    # Two steps can agree by chance, so the next finer pair must do so too.
    errors[1:] = np.maximum(errors[1:], errors[:-1])
    errors[0] = errors[is_unresolved[:-1]] = np.inf
    best = np.where(is_precise, 0, errors.argmin(axis=0))
    error = np.where(is_precise, 0.0, errors.min(axis=0))
    if error.max() > _WORST_AGREEMENT:
        raise ValueError(
            f"{name} is too coarse or too noisy in x[{error.argmax()}] to be differentiated: "
            f"finite differences with the best step size still disagree by {error.max():.0%}. "
            "Compute it in float64, without rounding or noise, or widen the domain."
        )
    fractions = _WIDER[best]
    return DifferenceSteps(
        first=fractions * scale,
        second=np.where(is_precise, _SECOND, np.minimum(np.sqrt(fractions), 0.1)) * scale,
        noise=0.0 if is_precise.all() else float(max((error * fractions).max(), 1e-7)),
    )
