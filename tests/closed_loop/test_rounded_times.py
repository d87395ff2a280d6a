"""Times that differ only by rounding error are treated as equal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml import ControlProblem, evaluate, simulate

INTEGRATOR = ControlProblem(0, 1, 1, 1, (-1, 1))
ROUNDING = 0.1 * 3 - 0.3


def law(x):
    return -x


def test_a_discrete_time_model_accepts_its_sample_time_with_rounding():
    problem = ControlProblem.from_map(lambda x, u: x + 0.3 * u, 1, 1, (-1, 1), sample_time=0.3)
    run = simulate(problem, law, [1], 0.9, sample_time=0.1 * 3, delay=ROUNDING)
    assert_allclose(run.x[:, 0], 0.7 ** np.arange(4))
    report = evaluate(problem, law, starts=[[1]], sample_time=0.1 * 3, optimum=False)
    assert report.spectral_abscissa == pytest.approx(np.log(0.7) / 0.3)
    with pytest.raises(ValueError, match="sample_time must be"):
        simulate(problem, law, [1], 0.9, sample_time=0.3001)


@pytest.mark.parametrize("delay", [ROUNDING, -ROUNDING])
@pytest.mark.parametrize("problem", [INTEGRATOR, INTEGRATOR.sampled(0.1)])
def test_a_delay_within_rounding_error_is_zero(problem, delay):
    run = simulate(problem, law, [1], 0.3, sample_time=0.1, delay=delay)
    assert run.x[-1, 0] == pytest.approx(0.9**3)
    with pytest.raises(ValueError, match="delay"):
        simulate(problem, law, [1], 0.3, sample_time=0.1, delay=-1e-6)


def test_the_last_output_time_may_pass_the_end_by_rounding():
    times = 0.1 * np.arange(4)
    assert times[-1] > 0.3
    run = simulate(INTEGRATOR, law, [1], 0.3, t_eval=times, delay=-ROUNDING)
    assert_allclose(run.x[:, 0], np.exp(-times), rtol=1e-5)
