"""Kernels for the linear systems of implicit steps: one matrix I − γh·J for each closed loop.

They skip zeros, so a sparse model, such as a discretised PDE, takes far fewer than n³ operations.
"""

from .._system.sparse import Pattern
from .._utils import Array
from .._utils.kernels import kernel


@kernel
def close_loop(pattern: Pattern, entries: Array, gains: Array, J: Array) -> None:
    """J += F_x + F_u·gain, from the entries (·, N) of the Jacobian by (u, x). J is (N, n, n)."""
    count, m, n = gains.shape
    for loop in range(count):
        for entry in range(len(entries)):
            row, column, value = pattern.rows[entry], pattern.columns[entry], entries[entry, loop]
            # The last row is the cost's. Any approximation to J will do, so leave out a NaN.
            if row < n and abs(value) < 1e300:
                if column >= m:
                    J[loop, row, column - m] += value
                else:
                    for j in range(n):
                        J[loop, row, j] += value * gains[loop, column, j]


@kernel
def factorize(J: Array, lengths: Array, scale: Array, factors: Array, order: Array) -> None:
    """Find the LU factors of each I − length·J, with its rows in the `order` of their pivots."""
    count, n, _ = J.shape
    for loop in range(count):
        M, rows = factors[loop], order[loop]
        for i in range(n):
            for j in range(n):
                M[i, j] = -lengths[loop] * J[loop, i, j]
            M[i, i], rows[i] = M[i, i] + 1, i
        for j in range(n):
            for i in range(j + 1, n):
                if abs(M[rows[i], j]) * scale[rows[j]] > abs(M[rows[j], j]) * scale[rows[i]]:
                    rows[i], rows[j] = rows[j], rows[i]
            pivot_row = M[rows[j], j + 1 :]
            for i in range(j + 1, n):
                if M[rows[i], j] != 0:
                    factor, row = M[rows[i], j] / M[rows[j], j], M[rows[i], j + 1 :]
                    M[rows[i], j] = factor
                    for k in range(len(row)):
                        row[k] -= factor * pivot_row[k]


@kernel
def solve(factors: Array, order: Array, right: Array, result: Array) -> None:
    """Solve each system. `right` and `result` have a column for each closed loop."""
    count, n, _ = factors.shape
    for loop in range(count):
        for i in range(n):
            row, total = factors[loop, order[loop, i]], right[order[loop, i], loop]
            for j in range(i):
                if row[j] != 0:
                    total -= row[j] * result[j, loop]
            result[i, loop] = total
        for i in range(n - 1, -1, -1):
            row, total = factors[loop, order[loop, i]], result[i, loop]
            for j in range(i + 1, n):
                if row[j] != 0:
                    total -= row[j] * result[j, loop]
            result[i, loop] = total / row[i]
