"""The best steady state as a function of p, in a fixed number of operations that a law can carry.

The solution is smooth while the same rows are active. So each such region of p gets polynomials,
and one Gauss–Newton step puts their value back on f = 0 and on the active limits. At run time, the
candidate with the least exact-penalty function is taken.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._graph.arrays import each, promote
from ...._system import Box
from ...._utils import Array, transpose
from ..family import least_squares
from .program import ACTIVE, SteadyProgram

_MAX_DEGREE, _MAX_TERMS, _POINTS_PER_TERM = 9, 60, 2
# The errors of a fit that needs no correction, and of one that needs no higher degree.
_EXACT, _ACCURATE = 1e-10, 1e-5
# A region reaches so far beyond its points, in half-widths of the box of p, for so many points.
_REACH_TIMES_POINTS = 10


class Region(NamedTuple):
    #: The box around its points, in which the polynomials are used.
    box: Box
    #: The exponents of each term (terms, k), and its coefficient for each output.
    exponents: Array
    coefficients: Array
    #: The active rows; None if the polynomials are exact.
    active: Array | None

    def polynomials(self, p: Array) -> Array:
        return _basis(self.box, self.exponents, p) @ self.coefficients


@dataclass(frozen=True, eq=False)
class SteadyStateMap:
    """Maps rows p, of floats or symbols, to rows (z, λ, ν, S) in the program's units."""

    program: SteadyProgram
    regions: list[Region]
    #: The weight of a residual against the cost.
    penalty: float

    def __call__(self, p: Array) -> Array:
        first, *others = (self._candidate(region, p) for region in self.regions)
        if not others:
            return first
        best, least = first, np.full(len(p), 1e30)
        for candidate in (first, *others):
            merit = self._merit(candidate, p)
            is_better = merit < least
            best, least = (
                _where(is_better[:, None], candidate, best),
                _where(is_better, merit, least),
            )
        return best

    def _candidate(self, region: Region, p: Array) -> Array:
        program, outputs = self.program, region.polynomials(p)
        size = program.m + program.n
        z = self._within_bounds(outputs[:, :size])
        if region.active is not None:
            values, slopes = program.values(z, p), program.slopes(z, p)
            residual = _joined([values.rates, values.rows[:, region.active]])
            normals = _joined([slopes.rates, slopes.rows[:, region.active]])
            # The shortest step is Jᵀ(JJᵀ)⁻¹r.
            weights = least_squares(normals @ transpose(normals), residual)
            z = self._within_bounds(z - (normals * weights[..., None]).sum(axis=1))
        return _joined([z, outputs[:, size:]])

    def _within_bounds(self, z: Array) -> Array:
        z = z.copy()
        for limit, side in zip((np.maximum, np.minimum), self.program.bounds.sides):
            is_finite = np.isfinite(side)
            z[:, is_finite] = limit(z[:, is_finite], self.program.scaled(side)[is_finite])
        return z

    def _merit(self, candidate: Array, p: Array) -> Array:
        program = self.program
        z, _, multipliers = program.split(candidate[:, : -(program.n**2)])
        values = program.values(z, p)
        residuals = _joined([values.rates, program.complementarity(multipliers, values.rows)])
        return program.total_cost(values) + self.penalty * np.abs(residuals).sum(axis=1)


def fit_map(
    program: SteadyProgram, parameters: Box, p: Array, w: Array, S: Array
) -> SteadyStateMap:
    """Fit the solutions w and the storage matrices S at these p."""
    z, _, multipliers = program.split(w)
    kinds = program.kinds(multipliers, program.values(z, p).rows)
    reach = parameters.scale * min(_REACH_TIMES_POINTS / len(p) ** (1 / p.shape[1]), 0.3)
    regions = []
    for pattern in np.unique(kinds, axis=0):
        inside = (kinds == pattern).all(axis=1)
        box = Box(p[inside].min(axis=0) - reach, p[inside].max(axis=0) + reach)
        outputs = np.hstack([w[inside], S[inside].reshape(inside.sum(), -1)])
        regions.append(_fit(box, p[inside], outputs, w.shape[1], np.flatnonzero(pattern == ACTIVE)))
    return SteadyStateMap(program, regions, penalty=10 * (1 + np.abs(w[:, z.shape[1] :]).max()))


def _fit(box: Box, p: Array, outputs: Array, n_accurate: int, active: Array) -> Region:
    """Raise the degree until the first `n_accurate` outputs are accurate."""
    for degree in range(_MAX_DEGREE + 1):
        exponents = _exponents(p.shape[1], degree)
        basis = _basis(box, exponents, p)
        coefficients = np.linalg.lstsq(basis, outputs, rcond=1e-6)[0]
        coefficients[np.abs(coefficients) < _EXACT / 100] = 0.0
        error = np.abs(basis @ coefficients - outputs)[:, :n_accurate].max()
        n_next = math.comb(p.shape[1] + degree + 1, degree + 1)
        if error <= _ACCURATE or n_next > min(_MAX_TERMS, len(p) / _POINTS_PER_TERM):
            break
    is_exact = error <= _EXACT and len(p) >= _POINTS_PER_TERM * (len(exponents) + 1)
    return Region(box, exponents, coefficients, None if is_exact else active)


def _exponents(k: int, degree: int) -> Array:
    factors = itertools.combinations_with_replacement(range(k + 1), degree)
    return np.array([np.bincount(np.array(own, int), minlength=k + 1)[1:] for own in factors])


def _basis(box: Box, exponents: Array, p: Array) -> Array:
    """Products of Chebyshev polynomials, whose coefficients stay small enough for float32."""
    t = np.minimum(np.maximum((p - box.center) / box.scale, -1.0), 1.0)
    polynomials = [1 + 0 * t, t]
    while len(polynomials) <= exponents.max():
        polynomials.append(2 * t * polynomials[-1] - polynomials[-2])
    terms = [math.prod(polynomials[e][:, j] for j, e in enumerate(own)) for own in exponents]
    return _joined([np.reshape(own, (-1, 1)) for own in terms])


def _joined(parts: list[Array]) -> Array:
    joined = np.concatenate(parts, axis=1)
    return promote(joined) if joined.dtype == object else joined


def _where(condition: Array, first: Array, second: Array) -> Array:
    if object in (condition.dtype, first.dtype, second.dtype):
        return each("where", condition, first, second)
    return np.where(condition, first, second)
