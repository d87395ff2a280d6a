"""A graph gives the function's values, and derivatives that match finite differences."""

import functools
import math
import pickle
import types
from dataclasses import dataclass
from math import cos

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.linalg import solve
from numpy.testing import assert_allclose, assert_array_equal
from systems import differences

from sdreml._graph.derivatives import jacobian
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.program import Program
from sdreml._graph.symbols import Untraceable, apply
from sdreml._graph.tracing import trace

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (40, 3)) * [1, 1, -1]
MASS, BUFFER = np.array([[2.0, 0.3, 0], [0.3, 1, 0], [0, 0, 3]]), np.zeros(3)
PARAMS = types.SimpleNamespace(k=2.0, table={"m": np.array([1.0, 2, 3])})


def traced(function):
    expected = np.array([np.array(function(x.copy()), float).ravel() for x in POINTS])
    return trace(function, lambda copy, row: copy(row), POINTS, expected), expected


def helper(angle, scale=2.0):
    return scale * math.sin(angle) + cos(angle)


def filled(x):
    rate = np.zeros(3)
    a, b, c = x
    rate[0] = helper(a)
    rate[1:] = b * c, float(c) ** 3
    rate[2] += np.exp(a)
    rate *= 2
    return rate


def mass_matrix(x):
    M = MASS.copy()
    M[0, 1] = M[1, 0] = 0.5 * np.cos(x[1])
    return solve(M, x) + np.linalg.inv(M) @ x + scipy.linalg.solve(M, x) * np.linalg.det(M)


def buffered(x):
    BUFFER[:] = x**2
    return BUFFER + scipy.linalg.expm(MASS) @ x


def local_import(x):
    import math as m

    from numpy import array

    return array([m.atan2(x[0], x[1]), m.hypot(*x), m.log(x[0], 2)], dtype=float)


@dataclass(frozen=True)
class Plant:
    gain: float = 3.0

    @property
    def stiffness(self):
        return np.eye(3) * self.gain

    def force(self, x):
        return [math.tanh(value) for value in self.stiffness @ x]

    def __call__(self, x):
        return np.asarray(self.force(x), dtype=np.float64) / self.gain


STYLES = [
    filled,
    mass_matrix,
    buffered,
    local_import,
    Plant(),
    Plant().force,
    functools.partial(lambda k, x: k * x * PARAMS.k / PARAMS.table["m"], 2),
    lambda x: np.cross(x, MASS @ x) + np.dot(x, x) * x.sum() + x.dot(MASS).mean(),
    lambda x: np.r_[x[1:], np.linalg.norm(x) * x[0]] + np.roll(x, 1) + np.cumsum(x),
    lambda x: np.concatenate([np.diff(x), [np.trace(np.outer(x, x) @ np.diag(x))]]),
    lambda x: [max(x[0], 0.5), min(abs(x[2]), x[1], 0.7), np.clip(x[0], 0.3, 0.6)],
    lambda x: np.where(x > 0.5, x**2, -x) + x.clip(0.2, 0.8) + np.sign(x) + np.max(x),
    lambda x: np.interp(x, [-1, 0.2, 0.5, 2], [0, 1, 3, 2]) + np.sinc(x) + x % 0.37,
    lambda x: np.einsum("ij,j", MASS, x) + np.polyval([1, 2, 3], x) + scipy.special.expit(x),
    lambda x: np.block([[np.eye(2) * x[0], x[:2, None]], [np.zeros((1, 2)), x[2]]]).T @ x,
    lambda x: np.stack([np.sin([x[0], x[1], 1.0]), np.full(3, 2.0) ** x, np.ones_like(x)]).prod(0),
    lambda x: [sum(value**2 for value in x), np.sum([x[0], 1]), (x[0] > 0.5) * x[1] ** -1.5],
]


@pytest.mark.parametrize("function", STYLES)
def test_common_coding_styles_are_traced(function):
    program, expected = traced(function)
    assert_allclose(program(POINTS[:1]), expected[:1], rtol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(program))(POINTS), expected, rtol=1e-12)
    slopes = Program.record(lambda x: jacobian(program.substitute(x), x), 3)
    assert_allclose(
        slopes(POINTS).reshape(-1, 3, 3), differences(program, POINTS, 1e-7), rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("op", OPERATIONS)
def test_each_operation(op):
    points = POINTS + (op == "arccosh")
    program = Program.record(lambda x: [apply(op, *x[: OPERATIONS[op].arity])], 3)
    assert_allclose(
        [OPERATIONS[op].scalar(*x[: OPERATIONS[op].arity]) for x in points], program(points)[:, 0]
    )
    slopes = Program.record(lambda x: jacobian(program.substitute(x), x), 3)
    assert_allclose(slopes(points), differences(program, points, 1e-7)[:, 0], rtol=1e-5, atol=1e-7)


def test_tracing_does_not_modify_the_users_objects():
    calls = []

    def function(x):
        calls.append(x)
        return buffered(x)

    expected = np.array([function(x) for x in POINTS])
    before = dict(globals()), dict(vars(np)), dict(vars(math)), BUFFER.copy()
    trace(function, lambda copy, row: copy(row), POINTS, expected)
    for old, new in zip(before, (globals(), vars(np), vars(math))):
        assert all(new[name] is value for name, value in old.items())
    assert len(calls) == len(POINTS) and BUFFER.dtype == float
    assert_array_equal(BUFFER, before[3])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x if x[0] > 0.5 else -x, r"line \d+ of <lambda>, it branches.*np\.where"),
        (lambda x: x.astype("float32"), "float32"),
        (lambda x: scipy.linalg.expm(np.diag(x))[0], "passes the state to expm"),
        (lambda x: MASS[int(x[0])], "needs a plain number"),
        (lambda x: x * (1 if x.dtype == float else 2), "its graph gives"),
    ],
)
def test_an_untraceable_function_reports_the_reason(function, message):
    with pytest.raises(Untraceable, match=message):
        traced(function)
