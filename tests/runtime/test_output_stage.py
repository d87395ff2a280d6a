"""The output stage is one function, whether it runs in NumPy, as a graph or in a law."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sdreml import Controller, ControlProblem
from sdreml.problems._problem import system_of
from sdreml.runtime._context import begin_law
from sdreml.runtime._output_stage import OutputStage

LOW, HIGH = np.array([-1, -np.inf]), np.array([2, 1.5])
FALL, RISE = np.array([-0.5, -0.3]), np.array([np.inf, 0.4])
PROBLEM = ControlProblem(-np.eye(2), np.eye(2), 1, 1, (-3, 3), control_bounds=(LOW, HIGH))
SYSTEM = system_of(PROBLEM.sampled(0.1, move_bounds=(FALL, RISE)))
ROWS = np.random.default_rng(0).uniform(-3, 3, (200, 4))


def test_every_form_applies_the_rate_limit_and_then_the_limits():
    stage, requested, previous = OutputStage.of(SYSTEM), ROWS[:, :2], ROWS[:, 2:]
    expected = np.clip(np.clip(requested, previous + FALL, previous + RISE), LOW, HIGH)
    assert_array_equal(stage(ROWS, requested), expected)
    assert_array_equal(stage.as_graph()(np.hstack([requested, ROWS])), expected)

    law = begin_law(SYSTEM, n_columns=4, n_controls=2)
    law.linear(law.input("x"), np.eye(2))
    stage.write(law)
    assert_array_equal(Controller(law, None)(requested, previous=previous), expected)


def test_the_jacobian_matches_finite_differences():
    stage, gain = OutputStage.of(SYSTEM), np.random.default_rng(1).normal(size=(2, 4))

    def applied(X):
        return stage(X, X @ gain.T)

    differences = [(applied(ROWS + h) - applied(ROWS - h)) / 2e-7 for h in 1e-7 * np.eye(4)]
    jacobian = stage.jacobian(ROWS, ROWS @ gain.T, np.tile(gain, (len(ROWS), 1, 1)))
    assert_allclose(jacobian, np.stack(differences, axis=2), atol=1e-6)
