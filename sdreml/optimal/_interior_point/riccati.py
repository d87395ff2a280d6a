"""Newton's step, by a Riccati recursion. The rows are eliminated, so no inequalities are left.

With w = (u, z), a = θh and b = (1 − θ)h, the linearised defect gives both nodes of a step:

    δx⁺ = Z·δw + (1 − θ)c,            Z = [0  I] + b·F_w,
    E·δz = y + a·F_u·δu,              E = I − a·F_z,    y = δx + θc.

Going backward from the cost-to-go ½δx⁺ᵀPδx⁺ + pᵀδx⁺, each step forms Q = H + ZᵀPZ, changes the
variables from (δu, δz) to (δu, y), and eliminates δu = K·y + k. That leaves the next P and p.

Every product is a sum of multiples of rows, and skips the zeros of F and E. A sparse model, such as
a discretised PDE, therefore takes far fewer than n³ operations a step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._system.sparse import Pattern
from ..._utils import Array
from ..._utils.kernels import aligned, inlined, kernel, subroutine
from ..._utils.linalg import invert_in_place, transpose, transposed_copy

# The multiple δ of a diagonal that is added to make each Q_uu positive definite: its first value,
# the factors by which it grows and by which the next iteration lowers it, and its largest value.
_FIRST_SHIFT, _GROWTH, _DECAY, _MAX_SHIFT = 1e-3, 6.0, 3.0, 1e14
# The numbers that one pass of a vectorised loop takes.
_VECTOR = 16


class QuadraticModel(NamedTuple):
    """Arrays (·, S) for the steps of B trajectories. The variables are (u, z, x⁺)."""

    edges: Array
    h: Array
    theta: Array
    defects: Array
    #: The entries of F_w.
    jacobian: Array
    jacobian_pattern: Pattern
    gradient: Array
    #: The entries in (u, z) come first, and there are `n_stage_entries`. The others are in x⁺.
    hessian: Array
    hessian_pattern: Pattern
    n_stage_entries: int
    #: (n, n, B) and (n, B)
    terminal_hessian: Array
    terminal_gradient: Array
    #: The diagonal that δ·h multiplies, (m + n,), and the typical size of each state.
    shift_diagonal: Array
    state_scale: Array


class NewtonStep(NamedTuple):
    """Arrays (·, S)."""

    #: (δu, δz, δx⁺)
    change: Array
    #: After the step: the multiplier of the defect, and the costate at the step's first node.
    multiplier: Array
    costate: Array
    #: ½kᵀQ_uu·k, which is what the better input saves.
    saving: Array
    #: K of each step: (S, m, n).
    gain: Array


class _Inverse(NamedTuple):
    """E⁻ᵀ of each step, as additions of a multiple of one row to another, and then a scaling."""

    n_additions: Array
    targets: Array
    sources: Array
    factors: Array
    scaling: Array


class _Workspace(NamedTuple):
    """Room for one trajectory. Rows are padded, so that whole vector instructions cover them."""

    #: [P p] of each node, [Q q], and intermediate results.
    value: Array
    Q: Array
    later: Array
    left: Array
    right: Array
    vectors: Array
    #: [K k] and E⁻ᵀ of each step.
    law: Array
    inverse: _Inverse


def solve_quadratic_model(
    model: QuadraticModel, least_shift: Array, last_shift: Array
) -> tuple[NewtonStep, Array]:
    """Return the step, and the shift δ that each trajectory needed; NaN if none was enough."""
    (n, count), size = model.defects.shape, len(model.shift_diagonal)
    work = _workspace(n, size, n_steps=int(np.diff(model.edges).max()))
    step = NewtonStep(
        change=np.zeros((size + n, count)),
        multiplier=np.zeros((n, count)),
        costate=np.zeros((n, count)),
        saving=np.zeros(count),
        gain=np.zeros((count, size - n, n)),
    )
    shifts = least_shift.copy()
    _solve_each(model, last_shift, work, step, shifts)
    return step, shifts


def _workspace(n: int, size: int, n_steps: int) -> _Workspace:
    def padded(*shape: int) -> Array:
        *others, width = shape
        array = aligned(*others, width if width < _VECTOR else math.ceil(width / _VECTOR) * _VECTOR)
        array.fill(0.0)
        return array

    return _Workspace(
        value=padded(n_steps + 1, n, n + 1),
        Q=padded(size, size + 1),
        later=padded(n, n + 1),
        left=padded(size, n + 1),
        right=padded(n, size + 1),
        vectors=padded(3, size + 1),
        law=np.empty((n_steps, size - n, n + 1)),
        inverse=_Inverse(
            n_additions=np.empty(n_steps, np.int64),
            targets=np.empty((n_steps, n * n), np.int32),
            sources=np.empty((n_steps, n * n), np.int32),
            factors=np.empty((n_steps, n * n)),
            scaling=np.empty((n_steps, n)),
        ),
    )


def gains_at_points(pattern: Pattern, jacobian: Array, a: Array, gain: Array) -> Array:
    """Turn δu = K·y into a law of δz: (I + a·K·F_u)·δu = K·E·δz. `jacobian` is (entries, S)."""
    count, m, n = gain.shape
    products = np.zeros((count, m + n, m))
    _add_gain_times_jacobian(pattern, jacobian * a, transposed_copy(gain), products)
    by_input, by_state = np.eye(m) + transpose(products[:, :m]), gain - transpose(products[:, m:])
    return np.nan_to_num(by_state / by_input if m == 1 else invert_in_place(by_input) @ by_state)


@kernel
def _add_gain_times_jacobian(pattern: Pattern, entries: Array, gain: Array, result: Array) -> None:
    """result += (K·F_w)ᵀ, given Kᵀ."""
    for k in range(len(gain)):
        for entry in range(len(entries)):
            _add_row(
                result[k, pattern.columns[entry]], entries[entry, k], gain[k, pattern.rows[entry]]
            )


@kernel
def _solve_each(
    model: QuadraticModel, last_shift: Array, work: _Workspace, step: NewtonStep, shifts: Array
) -> None:
    for i in range(len(shifts)):
        while shifts[i] < _MAX_SHIFT and not _backward(model, i, shifts[i], work, step.saving):
            shifts[i] = max(_GROWTH * shifts[i], last_shift[i] / _DECAY, _FIRST_SHIFT)
        if shifts[i] < _MAX_SHIFT:
            _forward(model, i, work, step)
        else:
            shifts[i] = np.nan


@subroutine
def _backward(
    model: QuadraticModel, trajectory: int, shift: float, work: _Workspace, saving: Array
) -> bool:
    """Fill in the workspace. Return whether every Q_uu was positive definite."""
    first, stop = model.edges[trajectory], model.edges[trajectory + 1]
    Q, later, n = work.Q, work.later, len(model.defects)
    size = len(Q)
    m, (rows, columns) = size - n, model.hessian_pattern
    for i in range(n):
        for j in range(n):
            work.value[stop - first, i, j] = model.terminal_hessian[i, j, trajectory]
        work.value[stop - first, i, n] = model.terminal_gradient[i, trajectory]

    for k in range(stop - 1, first - 1, -1):
        h, theta, node = model.h[k], model.theta[k], k - first
        # [P p] at the step's end, with the terms of the rows there.
        for i in range(n):
            _set_row(later[i], 1.0, work.value[node + 1, i])
            later[i, n] += model.gradient[size + i, k]
        for entry in range(model.n_stage_entries, len(rows)):
            _add_pair(later, rows[entry] - size, columns[entry] - size, model.hessian[entry, k])
        _shift_origin(later, model.defects, k, 1 - theta, work.vectors[0])

        # Q = H + ZᵀPZ, and q = ∇ + Zᵀp.
        _multiply_by_transition(model, k, later, work.left)
        for i in range(n):
            for j in range(size):
                work.right[i, j] = work.left[j, i]
        _multiply_by_transition(model, k, work.right, Q)
        for i in range(size):
            Q[i, size] = work.left[i, n] + model.gradient[i, k]
            Q[i, i] += shift * h * model.shift_diagonal[i]
        for entry in range(model.n_stage_entries):
            _add_pair(Q, rows[entry], columns[entry], model.hessian[entry, k])

        if theta > 0:
            _invert(model, k, later, work.inverse, node)
            # The same change of variables on both sides of Q, and on one side of q.
            _change_variables(model, k, work.inverse, node, Q)
            for i in range(size):
                work.vectors[0, i] = Q[i, size]
                for j in range(i):
                    Q[i, j], Q[j, i] = Q[j, i], Q[i, j]
            _change_variables(model, k, work.inverse, node, Q)
            for i in range(size):
                Q[i, size] = work.vectors[0, i]

        saving[k] = _eliminate_input(Q, m, work.law[node])
        if not saving[k] >= 0:
            return False
        value = work.value[node]
        for i in range(n):
            for j in range(i + 1):
                value[i, j] = value[j, i] = (Q[m + i, m + j] + Q[m + j, m + i]) / 2
            value[i, n] = Q[m + i, size]
        _shift_origin(value, model.defects, k, theta, work.vectors[0])
    return True


@subroutine
def _forward(model: QuadraticModel, trajectory: int, work: _Workspace, step: NewtonStep) -> None:
    first, stop = model.edges[trajectory], model.edges[trajectory + 1]
    n, size = len(model.defects), len(work.Q)
    m, (rows, columns) = size - n, model.jacobian_pattern
    dx, dw, costate = work.vectors[0], work.vectors[1], work.vectors[2]
    du, dz = dw[:m], dw[m:]
    for i in range(n):
        dx[i], costate[i] = 0.0, work.value[0, i, n]

    for k in range(first, stop):
        h, theta, node = model.h[k], model.theta[k], k - first
        for i in range(n):
            dz[i] = dx[i] + theta * model.defects[i, k]
        for i in range(m):
            du[i] = work.law[node, i, n]
            for j in range(n):
                du[i] += work.law[node, i, j] * dz[j]
                step.gain[k, i, j] = work.law[node, i, j]
        if theta > 0:
            for entry in range(len(rows)):
                if columns[entry] < m:
                    dz[rows[entry]] += theta * h * model.jacobian[entry, k] * du[columns[entry]]
            _apply_inverse(work.inverse, node, dz)
        for i in range(n):
            dx[i] = dz[i] + (1 - theta) * model.defects[i, k]
        for entry in range(len(rows)):
            dx[rows[entry]] += (1 - theta) * h * model.jacobian[entry, k] * dw[columns[entry]]

        for i in range(size):
            step.change[i, k] = dw[i]
        value = work.value[node + 1]
        for i in range(n):
            step.change[size + i, k], step.costate[i, k] = dx[i], costate[i]
            costate[i] = value[i, n]
        for i in range(n):
            _add_row(costate, dx[i], value[i])
        # The multiplier lies between the costates at the two nodes; the later has the rows there.
        for i in range(n):
            later = costate[i] + model.gradient[size + i, k]
            step.multiplier[i, k] = theta * step.costate[i, k] + (1 - theta) * later
        for entry in range(model.n_stage_entries, len(model.hessian)):
            i, j = model.hessian_pattern.rows[entry], model.hessian_pattern.columns[entry]
            curvature = (1 - theta) * model.hessian[entry, k]
            step.multiplier[i - size, k] += curvature * dx[j - size]
            if i != j:
                step.multiplier[j - size, k] += curvature * dx[i - size]


@inlined
def _multiply_by_transition(model: QuadraticModel, k: int, matrix: Array, result: Array) -> None:
    """result = Zᵀ·matrix."""
    m, (rows, columns) = len(result) - len(matrix), model.jacobian_pattern
    for i in range(m):
        for j in range(result.shape[1]):
            result[i, j] = 0.0
    for i in range(len(matrix)):
        _set_row(result[m + i], 1.0, matrix[i])
    b = (1 - model.theta[k]) * model.h[k]
    for entry in range(len(rows)):
        _add_row(result[columns[entry]], b * model.jacobian[entry, k], matrix[rows[entry]])


@inlined
def _invert(model: QuadraticModel, k: int, U: Array, inverse: _Inverse, node: int) -> None:
    """Reduce Eᵀ to a diagonal by Gaussian elimination in U, and record the operations."""
    n, scale, (rows, columns) = len(U), model.state_scale, model.jacobian_pattern
    m, a = len(model.shift_diagonal) - n, model.theta[k] * model.h[k]
    for i in range(n):
        for j in range(U.shape[1]):
            U[i, j] = 0.0
        U[i, i] = 1.0
    for entry in range(len(rows)):
        if columns[entry] >= m:
            U[columns[entry] - m, rows[entry]] -= a * model.jacobian[entry, k]
    count = 0
    for j in range(n):
        # In place of an exchange of rows, a small pivot gets the largest entry below it added.
        best, largest = j, 2 * abs(U[j, j]) * scale[j]
        for i in range(j + 1, n):
            if abs(U[i, j]) * scale[i] > largest:
                best = i
                largest = abs(U[i, j]) * scale[i]
        if best != j:
            factor = math.copysign(scale[best] / scale[j], U[best, j] * U[j, j])
            _add_row(U[j], factor, U[best])
            count = _record(inverse, node, count, j, best, factor)
        inverse.scaling[node, j] = 1 / U[j, j]
        for i in range(j + 1, n):
            if U[i, j] != 0:
                factor = -U[i, j] * inverse.scaling[node, j]
                _add_row(U[i], factor, U[j])
                count = _record(inverse, node, count, i, j, factor)
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            if U[i, j] != 0:
                count = _record(inverse, node, count, i, j, -U[i, j] * inverse.scaling[node, j])
    inverse.n_additions[node] = count


@inlined
def _record(inverse: _Inverse, node: int, count: int, i: int, j: int, factor: float) -> int:
    inverse.targets[node, count], inverse.sources[node, count] = i, j
    inverse.factors[node, count] = factor
    return count + 1


@inlined
def _change_variables(
    model: QuadraticModel, k: int, inverse: _Inverse, node: int, Q: Array
) -> None:
    """Multiply the rows of z by E⁻ᵀ, and then add a·F_uᵀ times them to the rows of u."""
    n, (rows, columns) = len(model.defects), model.jacobian_pattern
    m, a = len(Q) - n, model.theta[k] * model.h[k]
    for i in range(inverse.n_additions[node]):
        target, source = m + inverse.targets[node, i], m + inverse.sources[node, i]
        _add_row(Q[target], inverse.factors[node, i], Q[source])
    for i in range(n):
        row, factor = Q[m + i], inverse.scaling[node, i]
        for j in range(len(row)):
            row[j] *= factor
    for entry in range(len(rows)):
        if columns[entry] < m:
            _add_row(Q[columns[entry]], a * model.jacobian[entry, k], Q[m + rows[entry]])


@inlined
def _apply_inverse(inverse: _Inverse, node: int, vector: Array) -> None:
    """Multiply by E⁻¹: the transposes of the same operations, in the reverse order."""
    for i in range(inverse.scaling.shape[1]):
        vector[i] *= inverse.scaling[node, i]
    for i in range(inverse.n_additions[node] - 1, -1, -1):
        vector[inverse.sources[node, i]] += (
            inverse.factors[node, i] * vector[inverse.targets[node, i]]
        )


@inlined
def _eliminate_input(Q: Array, m: int, law: Array) -> float:
    """Leave [P p] in the rows of y, and [K k] in `law`. Return the saving; NaN with no minimum."""
    size, saving = len(Q), 0.0
    for j in range(m):
        if not Q[j, j] > 0:
            return np.nan
        reciprocal = 1 / Q[j, j]
        saving += Q[j, size] ** 2 * reciprocal / 2
        for i in range(j + 1, size):
            _add_row(Q[i], -Q[i, j] * reciprocal, Q[j])
    for i in range(m - 1, -1, -1):
        reciprocal = 1 / Q[i, i]
        for j in range(i):
            _add_row(Q[j], -Q[j, i] * reciprocal, Q[i])
        _set_row(law[i], -reciprocal, Q[i, m : size + 1])
    return saving


@inlined
def _shift_origin(value: Array, defects: Array, k: int, fraction: float, total: Array) -> None:
    """p += P·(fraction·c), in [P p]."""
    n = len(defects)
    _set_row(total, fraction * defects[0, k], value[0])
    for i in range(1, n):
        _add_row(total, fraction * defects[i, k], value[i])
    for i in range(n):
        value[i, n] += total[i]


@inlined
def _add_row(target: Array, factor: float, source: Array) -> None:
    if factor != 0:
        for j in range(len(source)):
            target[j] += factor * source[j]


@inlined
def _set_row(target: Array, factor: float, source: Array) -> None:
    for j in range(len(source)):
        target[j] = factor * source[j]


@inlined
def _add_pair(matrix: Array, i: int, j: int, value: float) -> None:
    matrix[i, j] += value
    if i != j:
        matrix[j, i] += value
