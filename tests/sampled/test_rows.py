"""A stack of states is never read as one state with a previous input or parameters."""

import pytest
from numpy.testing import assert_allclose

from sdreml import ControlProblem, solve_optimal


def test_two_initial_states_are_not_one_with_a_previous_input():
    problem = ControlProblem(-1, 1, 1, 1, (-1, 1)).sampled(0.1, delay=0.1)
    one_by_one = [solve_optimal(problem, [state, 0]).cost for state in (0.5, -0.8)]
    assert_allclose(solve_optimal(problem, [[0.5], [-0.8]]).cost, one_by_one, rtol=1e-6)


@pytest.mark.parametrize("delay", [None, 0.1])
def test_a_column_in_a_family_with_one_state_is_refused(delay):
    family = ControlProblem.from_ode(lambda x, u, p: u - p * x, 1, 1, (-1, 1), parameters=(0, 1))
    problem = family.sampled(0.1, delay=delay) if delay else family
    with pytest.raises(ValueError, match=r"two readings.*\[0.5, 0.8\].*\[\[0.5, \*p\]"):
        solve_optimal(problem, [[0.5], [0.8]])
    assert_allclose(problem.dynamics([0.5, 0.8], [0]), [-0.4])
