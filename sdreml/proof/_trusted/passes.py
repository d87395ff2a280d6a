"""The inner loops of the tape, as kernels. The boxes are on the last axis of every array.

They are compiled without fast-math, so each operation rounds as written, by at most u = 2⁻⁵³.
"""

import math
from typing import NamedTuple

from ..._utils import Array
from ..._utils.kernels import kernel

#: The relative error of one operation: 1024u. That is 512 ulps for NumPy's functions, and it also
#: covers a sum of products, which with k terms is off by less than (k + 1)u times their sizes.
ROUNDING = 2.0**-43
#: The same for the sums of a whole pass. It covers chains of up to 10⁻⁹/u, or 9·10⁶, operations.
PASS_ROUNDING = 1e-9
#: Added to each local error. A product that underflows is off by under 10⁻³²³, and the adjoints
#: that multiply it are products of slopes that each pass on this allowance too.
UNDERFLOW = 1e-200
#: Anything larger counts as unbounded, so that a product of three cannot overflow.
HUGE = 1e100


class Models(NamedTuple):
    """Arrays (slots, N), but for `slope`, (slots, n, N)."""

    centre: Array
    slope: Array
    remainder: Array
    #: Bounds Σ|slope| + remainder.
    radius: Array
    #: Marks the quantities that have no bound or may be NaN. Their entries are stored as zeros.
    is_undefined: Array


class Curvature(NamedTuple):
    """A local error is factor·(slope of a·ξ)(slope of b·ξ) − shift ± residual. Arrays (k, N)."""

    a: Array
    b: Array
    factor: Array
    shift: Array
    residual: Array


@kernel
def combine(models: Models, first: int, sources: Array, slopes: Array, errors: Array) -> None:
    """Fill in the slopes and remainders of Σ slopes·sources, from slot `first` on.

    `errors` (k, N) goes in without the rounding, and comes out as the whole local error.
    """
    _, n, count = models.slope.shape
    for row in range(len(errors)):
        slot, error = first + row, errors[row]
        size, remainder = models.radius[slot], models.remainder[slot]
        for j in range(count):
            size[j], remainder[j] = abs(models.centre[slot, j]) + error[j], 0.0
        for edge in range(len(sources)):
            source, factor = sources[edge, row], slopes[edge, row]
            for i in range(n):
                total, term = models.slope[slot, i], models.slope[source, i]
                if edge:
                    for j in range(count):
                        total[j] += factor[j] * term[j]
                else:
                    for j in range(count):
                        total[j] = factor[j] * term[j]
            centre, radius = models.centre[source], models.radius[source]
            inherited = models.remainder[source]
            for j in range(count):
                size[j] += abs(factor[j]) * (abs(centre[j]) + radius[j])
                remainder[j] += abs(factor[j]) * inherited[j]
        for j in range(count):
            error[j] += ROUNDING * size[j] + UNDERFLOW
            remainder[j] += error[j]


@kernel
def finish(models: Models, first: int, local_errors: Array) -> bool:
    """Set the radii of the new slots, clear those that are undefined, and say if any are."""
    (_, n, count), n_undefined = models.slope.shape, 0
    for row in range(len(local_errors)):
        slot = first + row
        centre, radius, marks = models.centre[slot], models.radius[slot], models.is_undefined[slot]
        for j in range(count):
            radius[j] = models.remainder[slot, j]
        for i in range(n):
            slope = models.slope[slot, i]
            for j in range(count):
                radius[j] += abs(slope[j])
        in_row = 0
        for j in range(count):
            radius[j] *= 1 + PASS_ROUNDING
            marks[j] |= not abs(centre[j]) + radius[j] < HUGE
            in_row += marks[j]
        for j in range(count if in_row else 0):
            if marks[j]:
                centre[j] = radius[j] = models.remainder[slot, j] = local_errors[row, j] = 0.0
                for i in range(n):
                    models.slope[slot, i, j] = 0.0
        n_undefined += in_row
    return n_undefined > 0


class Sums(NamedTuple):
    """What a backward pass gathers. Arrays (·, N)."""

    #: Σ|adjoint|·local error.
    error: Array
    #: The same with residuals in place of the errors that have a `Curvature`, whose other terms are
    #: the constant and the form ξᵀHξ. H, (n, n, N), need not be symmetric.
    residual: Array
    constant: Array
    form: Array
    #: (n, N): how much of `error` each side of the box is to blame for.
    blame: Array


@kernel
def pull_back(adjoint: Array, first: int, sources: Array, slopes: Array) -> None:
    for row in range(min(sources.shape[1], len(adjoint) - first)):
        weight = adjoint[first + row]
        for edge in range(len(sources)):
            target, factor = adjoint[sources[edge, row]], slopes[edge, row]
            for j in range(len(weight)):
                target[j] += weight[j] * factor[j]


@kernel
def gather_errors(
    models: Models, weights: Array, local_errors: Array, curved: Array, scratch: Array, sums: Sums
) -> None:
    """Add an entry's errors. They are blamed on the slopes of the slots `curved`, (edges, k)."""
    _, n, count = models.slope.shape
    for row in range(len(weights)):
        for j in range(count):
            error = abs(weights[row, j]) * local_errors[row, j]
            sums.error[j] += error
            sums.residual[j] += error
        for edge in range(len(curved)):
            source = curved[edge, row]
            for j in range(count):
                error = abs(weights[row, j]) * local_errors[row, j] * (2 / len(curved))
                scratch[j] = error / (models.radius[source, j] + UNDERFLOW)
            for i in range(n):
                blame, slope = sums.blame[i], models.slope[source, i]
                for j in range(count):
                    blame[j] += scratch[j] * abs(slope[j])


@kernel
def gather_curvature(
    models: Models, weights: Array, local_errors: Array, of: Curvature, scratch: Array, sums: Sums
) -> None:
    """Replace the errors from `gather_errors` by their residuals, where those are less."""
    _, n, count = models.slope.shape
    for row in range(len(weights)):
        for j in range(count):
            # An exact or undefined result has no local error, and NaN compares as false.
            is_used, weight = of.residual[row, j] < local_errors[row, j], weights[row, j]
            saved = abs(weight) * (local_errors[row, j] - of.residual[row, j])
            sums.residual[j] -= saved if is_used else 0.0
            sums.constant[j] -= weight * of.shift[row, j] if is_used else 0.0
            scratch[j] = weight * of.factor[row, j] if is_used else 0.0
        for i in range(n):
            left = models.slope[of.a[row], i]
            for k in range(n):
                right, form = models.slope[of.b[row], k], sums.form[i, k]
                for j in range(count):
                    form[j] += scratch[j] * left[j] * right[j]


@kernel
def bound_quadratics(slope: Array, form: Array, sign: float, work: Array, bounds: Array) -> None:
    """Bound sign·(slope·ξ + ξᵀHξ) from above on [−1, 1]ⁿ. `work` has shape (2n + 2, n).

    If α − H is positive definite, then q + α(n − |ξ|²) is concave and at least q, as in the method
    αBB. It lies below its tangent at any point, and coordinate ascent finds a good point.
    """
    n, count = slope.shape
    H, factor, s, point = work[:n], work[n : 2 * n], work[2 * n], work[2 * n + 1]
    for j in range(count):
        size = gershgorin = best = 0.0
        for i in range(n):
            s[i], beside = sign * slope[i, j], 0.0
            for k in range(n):
                H[i, k] = sign * (form[i, k, j] + form[k, i, j]) / 2
                beside += abs(H[i, k]) if k != i else 0.0
            size += beside + abs(H[i, i])
            gershgorin = max(gershgorin, H[i, i] + beside)
            best += abs(s[i]) + beside + max(H[i, i], 0.0)

        for fraction in (0.0, 0.1, 0.3, 0.6, 1.0):
            alpha, is_definite = fraction * gershgorin + 2 * PASS_ROUNDING * size, True
            # A Cholesky factorisation that succeeds is exact for a matrix within (n + 1)u times the
            # trace (Demmel), which the half of the allowance that is left out here exceeds.
            for i in range(n):
                for k in range(i + 1):
                    entry = (alpha - PASS_ROUNDING * size if k == i else 0.0) - H[i, k]
                    for inner in range(k):
                        entry -= factor[i, inner] * factor[k, inner]
                    is_definite &= k < i or entry > 0
                    factor[i, k] = entry / factor[k, k] if k < i else math.sqrt(abs(entry))
            if not is_definite:
                continue
            for sweep in range(3):
                for i in range(n):
                    pull = s[i]
                    for k in range(n if sweep else i):
                        pull += 2 * H[i, k] * point[k] if k != i else 0.0
                    point[i] = min(max(pull / (2 * (alpha - H[i, i])), -1.0), 1.0)
            # With M = H − α, the tangent at p is slope·ξ + 2pᵀMξ − pᵀMp + αn.
            tangent = alpha * n
            for i in range(n):
                product = -alpha * point[i]
                for k in range(n):
                    product += H[i, k] * point[k]
                tangent += abs(s[i] + 2 * product) - point[i] * product
            best = tangent if tangent < best else best
            break
        bounds[j] = best
