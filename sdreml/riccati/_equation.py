"""A stack of Riccati equations AᵀP + PA − PBBᵀP + Q = 0, and their residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils import Array
from .._utils.linalg import EPS, diagonal, distinct, matvec, norm, transpose


class Equations(NamedTuple):
    """The coefficients of a stack of equations. R has been absorbed into B, so that W = BBᵀ."""

    A: Array
    B: Array
    Q: Array

    def take(self, members: Array | slice) -> Equations:
        return Equations(self.A[members], self.B[members], self.Q[members])

    def closed_loop(self, P: Array) -> Array:
        return self.A - outer(self.B, P @ self.B)

    def hamiltonian(self) -> Array:
        return np.block([[self.A, -outer(self.B, self.B)], [-self.Q, -transpose(self.A)]])


class Residual(NamedTuple):
    matrix: Array
    # Q + PWP, the rate at which xᵀPx decreases along the closed loop.
    decay: Array
    # The size of the equation's terms in each diagonal entry, which sets the scale of that state.
    units: Array
    # ‖residual‖ divided by the summed norms of the terms.
    relative: Array


def outer(U: Array, V: Array) -> Array:
    """Return UVᵀ for each member."""
    if U.shape[-1] == 1:
        return np.einsum("ki,kj->kij", U[..., 0], V[..., 0])
    # The copy keeps NumPy from choosing syrk, which is slower at these sizes.
    return U @ transpose(V.copy() if U is V else V)


def residual(equations: Equations, P: Array) -> Residual:
    A, B, Q = equations
    PB, PA = P @ B, P @ A
    decay = outer(PB, PB)
    size = norm(Q) + norm(decay) + 2 * norm(PA)
    units = np.abs(diagonal(Q)) + diagonal(decay) + 2 * np.abs(diagonal(PA))
    largest = units.max(axis=1, keepdims=True)
    units += np.where(largest > 0, 1e-30 * largest, 1.0)
    matrix = PA + transpose(PA)
    matrix += Q
    matrix -= decay
    decay += Q
    return Residual(matrix, decay, units, norm(matrix) / np.where(size == 0, 1.0, size))


def scaled_norm(M: Array, units: Array) -> Array:
    """Return ‖D⁻¹MD⁻¹‖ with D² = diag(units), a norm that is independent of the state units."""
    weights = 1 / units
    return np.sqrt((matvec(M * M, weights) * weights).sum(axis=1))


def rounding(equations: Equations, P: Array, Z: Array) -> Array:
    """Estimate the rounding error in each entry of Z(A − WP)."""
    A, B, _ = equations
    Z_size, B_size = np.abs(Z), np.abs(distinct(B))
    noise = Z_size @ np.abs(distinct(A))
    noise += outer(Z_size @ B_size, np.abs(P @ B))
    if Z is not P:
        noise += outer(np.abs(Z @ B), np.abs(P) @ B_size)
    return 2 * EPS * noise


def residual_floor(equations: Equations, P: Array, found: Residual) -> Array:
    """Return the relative residual that rounding P to float64 could cause by itself."""
    return norm(rounding(equations, P, P)) * found.relative / norm(found.matrix)
