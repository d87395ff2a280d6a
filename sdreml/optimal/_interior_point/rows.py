"""Kernels for the rows g − t + s = 0. Arrays are (rows, S), or (S,) for a result over the rows.

An elastic variable costs ρt + ½κt², and y is the multiplier of t ≥ 0. With a row's barrier
parameter τ, the conditions s·z = τ, t·y = τ and z + y = ρ + κt linearise to

    δs = τ/z − s − (s/z)·δz,
    δt = a + c·δz,                       c = t/(κt + y),    a = (τ − t·(ρ + κt − z))/(κt + y),
    δz = Σ·(δg + g + τ/z − t − a),       Σ = 1/(s/z + c).

So a row adds ∇gᵀΣ∇g to the Hessian and ∇gᵀf to the gradient, with f = z + Σ·(g + τ/z − t − a).
A row that is not elastic has t = 0 and y = 1 throughout.
"""

import math
from typing import NamedTuple

from ..._system.sparse import Pattern
from ..._utils import Array
from ..._utils.kernels import inlined, kernel
from .batch import Variables

# A slack is set so that its row holds exactly, unless that would cut it to less than this fraction.
_SLACK_RESET = 0.5


class RowTerms(NamedTuple):
    #: τ, ρ and κ
    barrier: Array
    price: Array
    price_slope: Array


class Eliminated(NamedTuple):
    #: f and Σ
    force: Array
    stiffness: Array


class RowProducts(NamedTuple):
    """The terms of ∇gᵀΣ∇g: two entries of the Jacobian, their row, and the entry of the Hessian."""

    first: Array
    second: Array
    row: Array
    target: Array


@inlined
def _elastic_step(variables: Variables, terms: RowTerms, i: int, k: int) -> tuple[float, float]:
    """Return a and c."""
    t, z, y = variables.t[i, k], variables.z[i, k], variables.y[i, k]
    if t == 0:
        return 0.0, 0.0
    extra = terms.price_slope[i, k] * t
    reciprocal = 1 / (extra + y)
    return (terms.barrier[i, k] - t * (terms.price[i, k] + extra - z)) * reciprocal, t * reciprocal


@kernel
def eliminate_rows(g: Array, variables: Variables, terms: RowTerms, result: Eliminated) -> None:
    for i in range(len(g)):
        for k in range(g.shape[1]):
            s, t, z = variables.s[i, k], variables.t[i, k], variables.z[i, k]
            a, c = _elastic_step(variables, terms, i, k)
            stiffness = z / (s + c * z)
            result.stiffness[i, k] = stiffness
            result.force[i, k] = z + stiffness * (g[i, k] + terms.barrier[i, k] / z - t - a)


@kernel
def add_row_products(
    products: RowProducts, jacobian: Array, stiffness: Array, hessian: Array
) -> None:
    for i in range(len(products.row)):
        first, second = jacobian[products.first[i]], jacobian[products.second[i]]
        weight, target = stiffness[products.row[i]], hessian[products.target[i]]
        for k in range(len(target)):
            target[k] += weight[k] * first[k] * second[k]


@kernel
def add_sparse_product(pattern: Pattern, entries: Array, vectors: Array, result: Array) -> None:
    """result += M·vector, for each step's sparse matrix M and its vector."""
    for entry in range(len(entries)):
        values, source = entries[entry], vectors[pattern.columns[entry]]
        target = result[pattern.rows[entry]]
        for k in range(len(target)):
            target[k] += values[k] * source[k]


@kernel
def add_entries(targets: Array, entries: Array, result: Array) -> None:
    for entry in range(len(entries)):
        values, target = entries[entry], result[targets[entry]]
        for k in range(len(target)):
            target[k] += values[k]


@kernel
def expand_step(
    change_of_g: Array,
    variables: Variables,
    terms: RowTerms,
    eliminated: Eliminated,
    step: Variables,
    reach: Array,
    slope: Array,
) -> None:
    """Fill in δs, δt, δz and δy, and add to the slope of ρt + ½κt² − τ·ln s − τ·ln t.

    The two rows of `reach` are raised to the largest fraction of the way to zero that any of (s, t)
    goes, and that any of (z, y) goes.
    """
    for i in range(len(change_of_g)):
        for k in range(len(slope)):
            s, t, z, y = variables.s[i, k], variables.t[i, k], variables.z[i, k], variables.y[i, k]
            barrier = terms.barrier[i, k]
            dz = eliminated.force[i, k] + eliminated.stiffness[i, k] * change_of_g[i, k] - z
            ds = (barrier - s * dz) / z - s
            dt = dy = 0.0
            reach[0, k], reach[1, k] = max(reach[0, k], -ds / s), max(reach[1, k], -dz / z)
            slope[k] -= barrier * ds / s
            if t > 0:
                a, c = _elastic_step(variables, terms, i, k)
                dt, marginal_price = a + c * dz, terms.price[i, k] + terms.price_slope[i, k] * t
                dy = marginal_price + terms.price_slope[i, k] * dt - z - dz - y
                reach[0, k], reach[1, k] = max(reach[0, k], -dt / t), max(reach[1, k], -dy / y)
                slope[k] += (marginal_price - barrier / t) * dt
            step.s[i, k], step.t[i, k], step.z[i, k], step.y[i, k] = ds, dt, dz, dy


@kernel
def move_slacks(
    g: Array,
    before: Variables,
    step: Variables,
    length: Array,
    terms: RowTerms,
    after: Variables,
    change: Array,
    residual: Array,
) -> None:
    """Set s and t after a step of that length, which has led to g.

    Add the change of ρt + ½κt² − τ·ln s − τ·ln t to `change`, and |g − t + s| to `residual`.
    """
    for i in range(len(g)):
        for k in range(len(length)):
            old_s, old_t = before.s[i, k], before.t[i, k]
            s, t = old_s + length[k] * step.s[i, k], old_t + length[k] * step.t[i, k]
            if t - g[i, k] > _SLACK_RESET * s:
                s = t - g[i, k]
            after.s[i, k], after.t[i, k] = s, t
            residual[k] += abs(g[i, k] - t + s)
            growth = s / old_s
            if t > 0:
                mean_price = terms.price[i, k] + terms.price_slope[i, k] * (t + old_t) / 2
                change[k] += mean_price * (t - old_t)
                growth *= t / old_t
            change[k] -= terms.barrier[i, k] * math.log(growth)
