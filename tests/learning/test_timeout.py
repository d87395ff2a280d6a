"""A timeout bounds the whole call. A clock that runs with the model's calls keeps this exact."""

import time
from types import SimpleNamespace

import _rough
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml import ControlProblem, evaluate, learn_controller, lqr_controller, problems
from sdreml._loops.ensemble import run_ensemble
from sdreml._loops.feedback import LinearFeedback
from sdreml._utils import deadline
from sdreml._utils.parallel import map_in_order
from sdreml.learning import _dagger
from sdreml.problems._problem import system_of

pytestmark = pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")


@pytest.fixture
def slow(monkeypatch):
    """Return a problem whose every call takes a millisecond, and the clock."""
    clock = [0.0]

    def rate(x, u):
        clock[0] += 1e-3
        return [x[1], (np.sin(2 * x[0]) if x[0] < 1e9 else 0) + u[0]]

    problem = ControlProblem.from_ode(rate, 1, 1, (-1, 1))
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock[0])
    clock[0] = 0.0
    return problem, clock


@pytest.mark.slow
@pytest.mark.parametrize("timeout", [0.01, 10, 150])
def test_learning_ends_in_time_and_says_what_it_lacks(slow, timeout):
    problem, clock = slow
    result = learn_controller(problem, timeout=timeout, random_state=0)
    assert clock[0] <= max(timeout, 0.8 * timeout + 5) + 0.5
    assert not result.converged and "Time ran short" in str(result)
    assert 0 < len(result.evaluation.starts) < 50 and result.evaluation.stabilized_fraction == 1
    assert "a longer" in result.message
    if timeout < 100:
        assert result.message.startswith("The result is only LQR, since no network was trained")
        assert_allclose(result.controller([0.5, 0.1]), lqr_controller(problem)([0.5, 0.1]))
    else:
        assert "needs 59 feasible initial states" in result.message


def test_a_report_with_no_time_for_a_loop_still_has_its_poles(slow):
    problem, clock = slow
    report = evaluate(problem, lqr_controller(problem), timeout=0.1)
    assert clock[0] < 0.2 and report.spectral_abscissa < 0 and not len(report.starts)
    assert "0 initial states instead of 50" in str(report) and "n/a" in str(report)


def test_a_loop_that_spins_is_given_up_early():
    system = system_of(_rough.problem("rotary pendulum"))
    outcome = run_ensemble(
        system,
        LinearFeedback(system),
        np.array([[0, 3, 0, 0], [0, 0.1, 0, 0]]),
        tolerance=3e-5,
        keep_paths=True,
    )
    assert outcome.settled.tolist() == [False, True] and outcome.undecided[0]
    assert len(outcome.log) < 1500


@pytest.mark.slow
def test_workers_stop_too():
    with deadline.watch(-1.0), pytest.raises(deadline.OutOfTime):
        list(map_in_order(abs, range(4), n_jobs=2))
    assert list(map_in_order(abs, range(4), n_jobs=2)) == [0, 1, 2, 3]


def test_the_bar_moves_before_the_first_label(monkeypatch):
    from tqdm import tqdm

    class Seen(BaseException):
        pass

    def update(bar, n=1):
        raise Seen

    monkeypatch.setattr(tqdm, "update", update)
    with pytest.raises(Seen) as caught:
        learn_controller(problems.cubic_oscillator(), verbose=True)
    assert "solve" in [entry.name for entry in caught.traceback]


def test_work_that_is_slower_than_guessed_still_gives_some_rows(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def work(rows):
        for _ in range(100)[rows]:
            clock.now += 1
            deadline.tick()
        return list(range(100))[rows]

    with deadline.watch(50):
        rows = deadline.paced(work, 100, fraction=1.0, seconds_each=0.01)
    assert 10 < len(rows) < 50 and rows == list(range(len(rows)))


@pytest.mark.slow
def test_a_checked_law_counts_though_time_runs_out_right_after(monkeypatch):
    def late(self, law):
        raise deadline.OutOfTime

    monkeypatch.setattr(_dagger.Dagger, "_choose_states", late)
    problem = problems.cubic_oscillator()
    result = learn_controller(problem, tolerance=1e-9, timeout=600, random_state=0)
    assert len(result.history) == 2
    assert "round 1" in result.message and result.evaluation.optimal_cost_ratio < 1.01
