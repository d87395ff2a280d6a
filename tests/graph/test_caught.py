"""Tracing never records an ``except`` branch that numerical arguments do not take."""

import contextlib
import math
import sys

import numpy as np
import pytest
from scipy.interpolate import interp1d

from sdreml import ControlProblem


def table(v):
    """Return 5 at v = 1, and raise at every test point of the tracer."""
    return float(interp1d([0.999, 1, 1.001], [0, 5, 0])(v))


def root(v):
    """Return 0 at every test point of the tracer, and raise at v = 1."""
    return min(math.sqrt(abs(v - 1) - 1e-3), 0)


def by_except(term, v, otherwise):
    try:
        return term(v)
    except Exception:
        return otherwise


def by_finally(term, v, otherwise):
    try:
        otherwise = term(v)
    finally:
        return otherwise  # noqa: B012


@contextlib.contextmanager
def forgiving():
    try:  # noqa: SIM105
        yield
    except Exception:
        pass


class Forgiving:
    def __enter__(self):
        return self

    def __exit__(self, *error):
        return True


def within(manager):
    def catch(term, v, otherwise):
        with manager():
            return term(v)
        return otherwise

    return catch


QUIET = contextlib.suppress(Exception)
CATCHERS = {
    "except": by_except,
    "finally": by_finally,
    "suppress": within(lambda: QUIET),
    "generator": within(forgiving),
    "class": within(Forgiving),
    "behind a library": np.frompyfunc(by_except, 3, 1),
}


def with_term(term):
    return ControlProblem.from_ode(lambda x, u: [x[1], term(x[0]) + u[0]], 1, 1, ([-2, -2], 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", CATCHERS)
@pytest.mark.parametrize(("term", "otherwise"), [(table, 0.0), (root, 5.0)])
def test_a_model_that_catches_an_exception_is_not_traced(name, term, otherwise):
    catch, hook = CATCHERS[name], sys.gettrace()
    problem = with_term(lambda v: catch(term, v, otherwise))
    with np.errstate(invalid="ignore"):
        assert problem.dynamics([1, 0], [0]) == pytest.approx([0, 5])
    assert not problem.is_traced
    assert sys.gettrace() is hook


class Constants:
    def __getattr__(self, name):
        if name != "unit":
            raise AttributeError(name)
        return 1.0


CONSTANTS = Constants()


def test_an_exception_that_numbers_also_raise_does_not_prevent_tracing():
    def term(v):
        stiffness = by_except(lambda key: {}[key], "stiffness", 3.0)
        size = by_except(len, v, 1)
        with np.errstate(all="ignore"):
            return CONSTANTS.unit * stiffness * size * (np.exp(v) - 1)

    with QUIET:  # a handler outside the model must not prevent tracing
        problem = with_term(term)
    assert problem.why_untraced is None
    assert problem.dynamics([1, 0], [0]) == pytest.approx([0, 3 * (math.e - 1)])
