"""Gain scheduling: LQR's gain or P as a polynomial in the parameters.

Unlike a Riccati solve, a polynomial can be exported. A schedule is an array (terms, rows, n) of the
coefficients. Without parameters it has one term.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ...._graph.program import Program
from ...._system import System, with_parameters
from ...._utils import Array
from ....runtime._law import Law

# The degree for one, two and three parameters, and for more. The network corrects the remainder.
_DEGREES = (6, 4, 3, 2)
_N_FITTED = 300


def fit_schedule(system: System, matrices_at: Callable[[Array], Array]) -> Array:
    """Fit a schedule by least squares, to a function of rows X."""
    if system.parameters is None:
        return matrices_at(system.equilibrium_row)[None]
    p = system.parameters.survey(_N_FITTED)
    matrices = matrices_at(with_parameters(np.zeros((len(p), system.n_states)), p))
    # Minimise the relative error, since P can vary by orders of magnitude.
    weight = 1 / (np.linalg.norm(matrices, axis=(1, 2))[:, None] + 1e-300)
    basis, targets = _monomials(system, p), matrices.reshape(len(p), -1)
    fit = np.linalg.lstsq(weight * basis, weight * targets, rcond=None)[0]
    return fit.reshape(-1, *matrices.shape[1:])


def scheduled(system: System, schedule: Array, X: Array) -> Array:
    """Return the matrix for each row, or one for all."""
    if system.parameters is None:
        return schedule[0]
    return np.tensordot(_monomials(system, X[:, system.layout.p]), schedule, axes=1)


def write_product(law: Law, system: System, schedule: Array, offset: int) -> int:
    """Add the steps for M(p)·e."""
    if system.parameters is None:
        return law.linear(offset, schedule[0])
    program = Program.record(lambda p: _monomials(system, p[None]), system.n_parameters)
    matrix = law.linear(law.graph(law.p, program), schedule.reshape(len(schedule), -1).T)
    return law.add("matvec", matrix, offset)


def _monomials(system: System, p: Array) -> Array:
    assert system.parameters is not None
    columns = [1 + 0 * p[:, 0], *((p - system.parameters.center) / system.parameters.scale).T]
    degree = _DEGREES[min(p.shape[1], len(_DEGREES)) - 1]
    products = itertools.combinations_with_replacement(columns, degree)
    return np.stack([math.prod(factors) for factors in products], axis=1)
