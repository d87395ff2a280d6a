"""Times that differ only by rounding are the same time."""

import pytest

from sdreml import ControlProblem, lqr_controller, simulate
from sdreml._system import Fingerprint
from sdreml.problems._problem import system_of

LAG = ControlProblem(-1, 1, 1, 1, (-1, 1))


def make_map(**timing):
    return ControlProblem.from_map(lambda x, u: 0.5 * x + u, 1, 1, (-1, 1), **timing)


@pytest.mark.parametrize("delay", [0.1 * 3 - 0.3, 0.3 - 0.1 * 3])
def test_a_delay_of_rounding_size_is_zero(delay):
    assert LAG.sampled(0.1, delay=delay) == LAG.sampled(0.1)
    assert not lqr_controller(make_map(sample_time=0.1, delay=delay)).reads_previous


def test_a_discrete_time_model_accepts_its_rounded_sample_time():
    problem = make_map(sample_time=0.3)
    late = problem.sampled(0.1 * 3, delay=0.1 * 3)
    assert late.sample_time == 0.3 and lqr_controller(late).reads_previous
    run = simulate(problem, lambda x: 0 * x, [1], 0.6, sample_time=0.1 * 3)
    assert run.x[-1] == pytest.approx(0.25)
    with pytest.raises(ValueError, match="the discrete-time model's own"):
        problem.sampled(0.3001)


def test_a_problem_is_recognised_with_rounded_times():
    def make(period, delay=0.03):
        return LAG.sampled(period, delay=delay, move_bounds=(-7 * period, 7 * period))

    saved = Fingerprint.of(system_of(make(0.1)))
    saved.check(system_of(make(0.3 / 3, 0.1 * 0.3 + 1e-17)))
    for other in (make(0.10001), make(0.1, 0.0301), LAG.sampled(0.1, delay=0.03), LAG):
        with pytest.raises(ValueError, match="its sampling is"):
            saved.check(system_of(other))
