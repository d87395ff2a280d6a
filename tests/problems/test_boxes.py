"""Each supported container gives the box that the user meant, and others are rejected."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, LinearConstraint

from sdreml import ControlProblem, problems
from sdreml.problems._problem import system_of

INF = np.inf
PAIRS = [(-1, 1), (-2, 3)]


def make(domain=(-9, 9), **options):
    return ControlProblem.from_ode(lambda x, u, *p: u - x, [1, 1], [1, 1], domain, **options)


@pytest.mark.parametrize("name", ["domain", "control_bounds", "state_bounds"])
@pytest.mark.parametrize(
    "written",
    [
        lambda: pd.DataFrame(PAIRS),
        lambda: pd.DataFrame({"max": [1, 3], "min": [-1, -2]}),
        lambda: pd.DataFrame([[1, 3], [-1, -2]], index=["ub", "lb"]),
        lambda: pd.Series(PAIRS, index=["angle", "speed"]),
        lambda: (pd.Series([-1, -2], index=[7, 8]), pd.Series([1, 3], index=[7, 8])),
        lambda: (pair for pair in PAIRS),
        lambda: zip([-1, -2], [1, 3]),
    ],
)
def test_containers_are_read_by_their_values(name, written):
    assert_array_equal(getattr(make(**{name: written()}), name), [[-1, -2], [1, 3]])


@pytest.mark.parametrize("name", ["domain", "control_bounds", "state_bounds", "parameters"])
@pytest.mark.parametrize(
    "box", [dict(enumerate(PAIRS)), {0, 1}, "01", [{-1, 1}, {-2, 3}], LinearConstraint([1], -1, 1)]
)
def test_other_containers_are_rejected_with_a_valid_example(name, box):
    with pytest.raises(ValueError, match=rf"{name} must be a pair.*\(\[-1, -2\], \[1, 2\]\)"):
        make(**{name: box})


@pytest.mark.parametrize("name", ["control_bounds", "state_bounds"])
def test_none_is_infinity(name):
    sides = [-1, None], [1, None]
    for box in (sides, tuple(np.array(sides)), Bounds(*sides), ([-1, -INF], [1, INF])):
        problem = make(equilibrium=[0.5, 2], **{name: box})
        assert_array_equal(getattr(problem, name), [[-1, -INF], [1, INF]])
    with pytest.raises(ValueError, match=name):
        make(equilibrium=[2, 2], **{name: sides})


@pytest.mark.parametrize("name", ["domain", "control_bounds", "state_bounds", "parameters"])
def test_an_ambiguous_box_reports_both_readings_and_both_suggestions_work(name):
    rows, steady = [[0, 2], [3, 5]], ([1, 4], [1, 4])
    as_sides, as_pairs = ([0.0, 2.0], [3.0, 5.0]), ([0.0, 3.0], [2.0, 5.0])
    for box in (rows, np.array(rows), tuple(map(tuple, rows)), pd.DataFrame(rows)):
        spellings = re.escape(f"{name}={as_sides} or {name}={as_pairs}")
        if name == "state_bounds":
            with pytest.raises(ValueError, match=spellings):
                make(equilibrium=steady, state_bounds=box)
            continue
        with pytest.warns(UserWarning, match=spellings):
            problem = make(equilibrium=steady, **{name: box})
        assert_array_equal(getattr(problem, name), as_sides)
    for box in (as_sides, as_pairs):
        assert_array_equal(getattr(make(equilibrium=steady, **{name: box}), name), box)


def test_one_sided_tuples_are_read_as_pairs_with_a_warning():
    with pytest.warns(UserWarning, match="two readings.*taken as pairs"):
        problem = make(equilibrium=[0.5, 2], state_bounds=[(0, None), (1, None)])
    assert_array_equal(problem.state_bounds, [[0, 1], [INF, INF]])
    with pytest.raises(ValueError, match="two readings"):
        make(equilibrium=[0.5, 2], state_bounds=[[0, None], [1, None]])


def test_the_set_point_rules_out_a_reading():
    # uₑ is still unknown when the limits are first read.
    problem = make(equilibrium=[0.5, 0.5], control_bounds=[[-1, 1], [0, 5]])
    assert_array_equal(problem.control_bounds, [[-1, 0], [1, 5]])
    with pytest.warns(UserWarning, match="Only .* holds the equilibrium"):
        problem = make(equilibrium=[0.5, 0.5], control_bounds=([-1, 1], [0, 5]))
    assert_array_equal(problem.control_bounds, [[-1, 0], [1, 5]])
    with pytest.raises(ValueError, match="must hold the equilibrium input"):
        make(equilibrium=[0.5, 0.5], control_bounds=Bounds([-1, 1], [0, 5]))


def test_a_built_in_problem_is_rebuilt_with_the_same_box():
    limits = [-1, None], [0, None]
    with pytest.warns(UserWarning, match="on its limit at the equilibrium"):
        problem = problems.cucker_smale(2, control_bounds=limits)
        again = problems.cucker_smale(**system_of(problem).source.recipe.arguments)
    assert_array_equal(again.control_bounds, [[-1, -INF], [0, INF]])
    assert problems.van_der_pol(domain=iter(PAIRS)) == problems.van_der_pol(domain=PAIRS)
