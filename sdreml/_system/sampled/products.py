"""Kernels for the chain rule through a sample. The last axis of each array is the sample.

`entries` (entries, points, N) holds a sparse matrix for each point and sample, and `pattern` its
rows and columns. A kernel takes the points from `first_point` on, as many as its result has.
"""

from ..._utils import Array
from ..._utils.kernels import kernel
from ..sparse import Pattern


@kernel
def add_product(
    pattern: Pattern, entries: Array, first_point: int, right: Array, result: Array
) -> None:
    """result += M·right, for `right` (points, columns, K, N) and `result` (points, rows, K, N)."""
    n_points, _, width, count = result.shape
    for point in range(n_points):
        for entry in range(len(entries)):
            values = entries[entry, first_point + point]
            for k in range(width):
                source = right[point, pattern.columns[entry], k]
                target = result[point, pattern.rows[entry], k]
                for j in range(count):
                    target[j] += values[j] * source[j]


@kernel
def add_pulled_back(pattern: Pattern, entries: Array, tangents: Array, result: Array) -> None:
    """result += the lower triangle of Σ TᵀHT over the points, row by row.

    `tangents` holds T, (points, ·, K, N), and `entries` one of each symmetric pair of H.
    """
    n_points, _, width, count = tangents.shape
    for point in range(n_points):
        for entry in range(len(entries)):
            row, column = pattern.rows[entry], pattern.columns[entry]
            values, factor = entries[entry, point], 0.5 if row == column else 1.0
            of_row, of_column = tangents[point, row], tangents[point, column]
            for a in range(width):
                for b in range(a + 1):
                    target = result[a * (a + 1) // 2 + b]
                    for j in range(count):
                        both = of_row[a, j] * of_column[b, j] + of_column[a, j] * of_row[b, j]
                        target[j] += factor * values[j] * both
