"""Enclosures of functions of one argument, which lies within w of its centre c."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._utils import Array
from .passes import ROUNDING, UNDERFLOW, Curvature
from .tape import Edge, Slots, Tape

# On a narrower interval, a function's range is not worth computing.
_WIDE = 1.0


@dataclass(frozen=True)
class Shaped:
    """A function that is convex or concave, or else odd about a single inflection at zero.

    Its deviation from the tangent at c then has its extrema at c, at an end of the interval, or at
    −c, where the slope is the same.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    #: Whether it is defined and smooth on the interval [low, high].
    allows: Callable[[Array, Array], Array | bool] = lambda low, high: True

    def __call__(self, tape: Tape, v: Slots) -> Slots:
        (c, _), (low, high) = tape.around(v), tape.range(v)
        at_centre, slope = self.value(c), self.slope(c)
        points = np.array([low, high, np.clip(-c, low, high)])
        values = self.value(points)
        gaps = values - at_centre - slope * (points - c)
        below, above = np.minimum(gaps.min(axis=0), 0), np.maximum(gaps.max(axis=0), 0)
        error = (above - below) / 2 + ROUNDING * np.abs(values).max(axis=0)

        def spread() -> Array:
            slopes = self.slope(np.array([low, high, np.clip(0, low, high)]))
            return (np.abs(slopes - slope) + ROUNDING * np.abs(slopes)).max(axis=0)

        undefined = tape.is_undefined[v] | ~np.asarray(self.allows(low, high))
        return tape.entrywise(
            at_centre + (above + below) / 2, error, [Edge(v, slope, spread)], undefined
        )


@dataclass(frozen=True)
class Smooth:
    """A function whose third derivative is at most min(`max_third`, `tail`·exp(−`decay`·|t|)):

    f(c + d) = f(c) + f′(c)d + ½f″(c)d² ± third·|d|³/6.
    """

    #: Gives f, f′ and f″.
    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    max_third: float
    tail: float
    decay: float
    #: The range of f′, which bounds the deviation from the tangent in a wide box.
    slope_range: float
    #: Gives the least and the greatest f on an interval, for a function that levels off.
    extremes: Callable[[Array, Array], tuple[Array, Array]] | None = None

    def __call__(self, tape: Tape, v: Slots) -> Slots:
        c, w = tape.around(v)
        value, slope, curvature = self.derivatives(c)
        # The series of exp(s) is truncated, which is faster and conservative.
        s = self.decay * np.maximum(np.abs(c) - w, 0)
        third = np.minimum(
            self.max_third, self.tail / (1 + s * (1 + s * (0.5 + s * (1 / 6 + s / 24))))
        )
        squared = w * w
        shift = curvature * squared / 4
        cubic, wide = third * squared * w / 6, self.slope_range * w
        error = np.abs(shift) + cubic
        shift *= ~(error > wide)
        # Because of cancellation, the rounding error of the derivatives is absolute, not relative.
        rounding = ROUNDING * (1 + np.abs(c)) * (2 + squared)
        error = np.fmin(error, wide) + rounding
        # d = slope·ξ + e, so d² is within 2w|e| of the first term's square.
        residual = cubic + np.abs(curvature) * w * tape.remainder[v] + rounding

        centre, used_slope = value + shift, slope
        if self.extremes is not None and (w > _WIDE).any():
            # Where f is steep and then flat, its range alone can be narrower than that error.
            low, high = self.extremes(c - w * (1 + ROUNDING), c + w * (1 + ROUNDING))
            half = (high - low) / 2 + rounding
            is_flat = (half < error) & (w > _WIDE)
            centre, error = (
                np.where(is_flat, (low + high) / 2, centre),
                np.where(is_flat, half, error),
            )
            used_slope, residual = (
                np.where(is_flat, 0.0, slope),
                np.where(is_flat, np.inf, residual),
            )

        def spread() -> Array:
            change = np.abs(curvature) * w + third * squared / 2 + np.abs(slope - used_slope)
            return change + ROUNDING * (1 + np.abs(c)) * (1 + w)

        second_order = Curvature(v, v, curvature / 2, shift, residual)
        return tape.entrywise(centre, error, [Edge(v, used_slope, spread)], None, second_order)


def square(tape: Tape, v: Slots) -> Slots:
    """Enclose (c + d)² = c² + 2cd + d², where 0 ≤ d² ≤ w²."""
    c, w = tape.around(v)
    half = w * w / 2
    curvature = Curvature(v, v, np.ones(c.shape), half, residual=2 * w * tape.remainder[v])
    result = tape.entrywise(c * c + half, half, [Edge(v, 2 * c, lambda: 2 * w)], None, curvature)
    if (is_exact := (w == 0) & np.isin(c, (-1.0, 0.0, 1.0))).any():
        tape.make_exact(result, is_exact, c * c)
    return result


def ramp(tape: Tape, v: Slots) -> Slots:
    """Enclose max(v, 0). Across the kink, it lies between its chord and a parallel through zero."""
    (c, _), (low, high) = tape.around(v), tape.range(v)
    is_across = (low < 0) & (high > 0) & ~tape.is_undefined[v]
    slope = np.where(is_across, high / (high - low), 1.0 * (low >= 0))
    gap = np.where(is_across, -slope * low, 0.0)
    edge = Edge(v, slope, lambda: np.where(is_across, np.maximum(slope, 1 - slope), 0.0))
    result = tape.entrywise(
        slope * c + gap / 2, gap / 2 + ROUNDING * np.where(is_across, high - low, 0.0), [edge]
    )
    tape.make_exact(result, high <= 0, np.zeros_like(c))
    return result


def staircase(tape: Tape, v: Slots, steps: Callable[[Array], Array]) -> Slots:
    """Enclose a non-decreasing, piecewise constant function with integer values."""
    first, last = (steps(end) for end in tape.range(v))
    is_constant = (first == last) & ~tape.is_undefined[v]
    edge = Edge(v, 0.0, lambda: np.where(is_constant, 0.0, np.inf))
    result = tape.entrywise((first + last) / 2, (last - first) / 2, [edge])
    tape.make_exact(result, is_constant, first)
    return result


def power(exponent: Array) -> Shaped:
    is_whole = exponent == np.round(exponent)

    def allows(low: Array, high: Array) -> Array:
        return (low > 0) | is_whole & ((exponent > 0) | (high < 0))

    return Shaped(lambda x: x**exponent, lambda x: exponent * x ** (exponent - 1), allows)


def odd_power(exponent: float) -> Shaped:
    """Return x·|x|ᵖ, for p > 0."""
    return Shaped(
        lambda x: x * np.abs(x) ** exponent, lambda x: (1 + exponent) * np.abs(x) ** exponent
    )


def power_from_zero(tape: Tape, v: Slots, exponent: float) -> Slots:
    """Enclose vᵖ by [0, highᵖ], for p > 0 and a v that is known not to be negative."""
    high = np.maximum(tape.range(v)[1], 0)
    half = high**exponent / 2

    def steepest_slope() -> Array | float:
        if exponent < 1:
            return np.inf
        return exponent * high ** (exponent - 1) * (1 + ROUNDING) + UNDERFLOW

    result = tape.entrywise(half, half, [Edge(v, 0.0, steepest_slope)])
    tape.make_exact(result, high == 0, half)
    return result


def _erf(name: str, sign: int) -> Shaped:
    def value(x: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return Shaped(value, lambda x: sign * 2 / math.sqrt(math.pi) * np.exp(-x * x))


def _tanh(x: Array) -> tuple[Array, Array, Array]:
    t = np.tanh(x)
    slope = 1 - t * t
    return t, slope, -2 * t * slope


def _tanh_slope(x: Array) -> tuple[Array, Array, Array]:
    _, first, second = _tanh(x)
    return first, second, first * (4 - 6 * first)


def _extremes_of_tanh(low: Array, high: Array) -> tuple[Array, Array]:
    return np.tanh(low), np.tanh(high)


def _extremes_of_tanh_slope(low: Array, high: Array) -> tuple[Array, Array]:
    furthest, nearest = np.maximum(-low, high), np.clip(0.0, low, high)
    return 1 - np.tanh(furthest) ** 2, 1 - np.tanh(nearest) ** 2


def _sigmoid(x: Array) -> tuple[Array, Array, Array]:
    t, first, second = _tanh(x / 2)
    return (1 + t) / 2, first / 4, second / 8


def _silu(x: Array) -> tuple[Array, Array, Array]:
    s, first, second = _sigmoid(x)
    return x * s, s + x * first, 2 * first + x * second


def _silu_slope(x: Array) -> tuple[Array, Array, Array]:
    s, first, second = _sigmoid(x)
    return s + x * first, 2 * first + x * second, 3 * second + x * first * (1 - 6 * first)


def _sinc(x: Array) -> tuple[Array, Array, Array]:
    """Return sin(x)/x and two derivatives. Near zero, the Taylor series avoids cancellation."""
    series = np.polynomial.Polynomial(
        [(k % 2 == 0) * (-1) ** (k // 2) / math.factorial(k + 1) for k in range(19)]
    )
    value = np.sin(x) / x
    slope = (np.cos(x) - value) / x
    far, is_near = (value, slope, -value - 2 * slope / x), np.abs(x) < 1
    first, second, third = (np.where(is_near, series.deriv(k)(x), far[k]) for k in range(3))
    return first, second, third


def _inside(lower: float, upper: float) -> Callable[[Array, Array], Array]:
    return lambda low, high: (low > lower) & (high < upper)


SINC = Smooth(_sinc, 0.25, 0.25, 0.0, 0.88)
RECIPROCAL = Shaped(
    lambda x: 1 / x, lambda x: -1 / (x * x), lambda low, high: (low > 0) | (high < 0)
)
FUNCTIONS: dict[str, Shaped | Smooth] = {
    "sqrt": Shaped(np.sqrt, lambda x: 0.5 / np.sqrt(x), _inside(0, np.inf)),
    "exp": Shaped(np.exp, np.exp),
    "expm1": Shaped(np.expm1, np.exp),
    "log": Shaped(np.log, lambda x: 1 / x, _inside(0, np.inf)),
    "log1p": Shaped(np.log1p, lambda x: 1 / (1 + x), _inside(-1, np.inf)),
    "sin": Smooth(lambda x: (np.sin(x), np.cos(x), -np.sin(x)), 1.0, 1.0, 0.0, 2.0),
    "cos": Smooth(lambda x: (np.cos(x), -np.sin(x), -np.cos(x)), 1.0, 1.0, 0.0, 2.0),
    "tan": Shaped(np.tan, lambda x: 1 + np.tan(x) ** 2, _inside(-1.57, 1.57)),
    "arcsin": Shaped(np.arcsin, lambda x: ((1 - x) * (1 + x)) ** -0.5, _inside(-1, 1)),
    "arccos": Shaped(np.arccos, lambda x: -(((1 - x) * (1 + x)) ** -0.5), _inside(-1, 1)),
    "arctan": Shaped(np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": Shaped(np.sinh, np.cosh),
    "cosh": Shaped(np.cosh, np.sinh),
    "arcsinh": Shaped(np.arcsinh, lambda x: (1 + x * x) ** -0.5),
    "arccosh": Shaped(np.arccosh, lambda x: ((x - 1) * (x + 1)) ** -0.5, _inside(1, np.inf)),
    "arctanh": Shaped(np.arctanh, lambda x: 1 / ((1 - x) * (1 + x)), _inside(-1, 1)),
    "erf": _erf("erf", 1),
    "erfc": _erf("erfc", -1),
    "tanh": Smooth(_tanh, 2.001, 16.01, 2.0, 1.0, _extremes_of_tanh),
    "silu": Smooth(_silu, 0.31, 3.1, 0.7, 1.2),
    "softplus": Smooth(lambda x: (np.logaddexp(x, 0), *_sigmoid(x)[:2]), 0.097, 1.001, 1.0, 1.0),
}
SLOPES = {
    "tanh": Smooth(_tanh_slope, 4.09, 32.01, 2.0, 1.54, _extremes_of_tanh_slope),
    "silu": Smooth(_silu_slope, 0.501, 4.1, 0.7, 0.54),
    "softplus": Smooth(_sigmoid, 0.126, 1.001, 1.0, 0.25),
}
