import tracemalloc

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest
from systems import differences, linear, pendulum, varying
from threadpoolctl import threadpool_info, threadpool_limits

import sdreml
from sdreml import ControlProblem, RiccatiError, make_dataset, problems, solve_sdre

SAMPLINGS = ["halton", "sobol", "uniform", "radial", "trajectory"]


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_labels_are_the_sdre_solution_at_the_sampled_states(sampling):
    problem = varying(control_bounds=(-3, 3))
    X, y, grad = make_dataset(problem, 37, sampling=sampling, random_state=0)
    same, u, jacobian = make_dataset(
        problem, 37, sampling=sampling, target="control", random_state=0
    )
    assert_array_equal(X, same)
    assert X.shape == (37, 3) and len(np.unique(X, axis=0)) == 37
    expected = solve_sdre(problem, X)
    for found, name in ((y, "value"), (grad, "gradient"), (u, "control"), (-jacobian, "gain")):
        assert_allclose(found, getattr(expected, name))
    assert not np.allclose(X, make_dataset(problem, 37, sampling=sampling, random_state=1)[0])


@pytest.mark.parametrize("sampling", ["halton", "sobol", "uniform"])
def test_box_is_filled_evenly(sampling):
    problem = varying("")
    X = make_dataset(problem, 1500, sampling=sampling, random_state=0)[0]
    for column, low, high in zip(X.T, *problem.domain):
        for part in (column[:200], column[1200:]):
            assert kstest(part, "uniform", (low, high - low)).pvalue > 0.01


def test_radial_shrinks_half_of_any_prefix_toward_the_set_point():
    problem = pendulum()
    box, radial = (
        make_dataset(problem, 400, sampling=s, random_state=0)[0] - [2.5, 0]
        for s in ("halton", "radial")
    )
    factor = radial / box
    assert_allclose(factor[:, 0], factor[:, 1])
    shrunk = factor[:, 0] < 1
    assert shrunk[:50].sum() == 25 and shrunk.sum() == 200
    assert kstest(factor[shrunk, 0], "uniform").pvalue > 0.01
    assert 0.4 < np.mean(box[shrunk, 0] > 0) < 0.6


def test_sampled_states_lie_along_closed_loop_trajectories():
    # The fast state decays at once, so it is large only in the initial states and first steps.
    problem = ControlProblem(np.diag([-1000.0, 0]), [0, 1], 1, 1, (-1, 1))
    X = make_dataset(problem, 400, sampling="trajectory", random_state=0)[0]
    on_slow_mode = np.abs(X[:, 0]) < 0.01
    assert on_slow_mode.mean() > 0.3
    assert abs(on_slow_mode[:200].mean() - on_slow_mode[200:].mean()) < 0.15


def test_trajectories_that_do_not_converge_are_reported():
    with pytest.warns(UserWarning, match=r"did not stabilise \d+ of"):
        X, _, _ = make_dataset(
            linear(control_bounds=(-0.5, 0.5)), 50, sampling="trajectory", random_state=0
        )
    assert np.abs(X).max() < 2


@pytest.mark.parametrize("which", ["A", "B", "Q", "R", "ABQR"])
def test_exact_control_labels_are_the_jacobian(which):
    problem = varying(which)
    X, _, jacobian = make_dataset(problem, 6, target="control", gradient="exact", random_state=0)
    assert_allclose(jacobian, differences(lambda X: solve_sdre(problem, X).control, X), atol=1e-7)


def test_shortcuts():
    options = {"target": "control", "sampling": "sobol", "gradient": "exact", "random_state": 3}
    for short, problem in (
        (sdreml.make_allen_cahn(5, n_nodes=7, **options), problems.allen_cahn(7)),
        (sdreml.make_cucker_smale(5, n_agents=3, **options), problems.cucker_smale(3)),
    ):
        for found, expected in zip(short, make_dataset(problem, 5, **options)):
            assert_array_equal(found, expected)


def no_input_beyond(edge):
    return ControlProblem(1, lambda x: float(abs(x[0]) < edge), 1, 1, (-1, 1))


def test_resample_fills_every_row():
    options = {"sampling": "halton", "random_state": 0}
    with pytest.raises(RiccatiError, match="resample") as caught:
        make_dataset(no_input_beyond(0.8), 200, **options)
    drawn = make_dataset(no_input_beyond(2), 200, **options)[0]
    assert caught.value.indices == np.flatnonzero(np.abs(drawn) >= 0.8).tolist()
    with pytest.warns(UserWarning, match=r"(49|50|51) of \d+ states"):
        X, y, _ = make_dataset(no_input_beyond(0.8), 200, on_failure="resample", **options)
    assert len(X) == 200 and np.abs(X).max() < 0.8
    assert_allclose(y, (1 + 2**0.5) * X[:, 0] ** 2)


@pytest.mark.parametrize("count", [3, 200])
def test_resample_gives_up_where_most_states_fail(count):
    with pytest.raises(RiccatiError, match="most states fail"):
        make_dataset(no_input_beyond(0.001), count, on_failure="resample", random_state=0)


def test_wide_cart_pole_shows_where_it_cannot_be_stabilised():
    problem = problems.cart_pole(domain=(-2, 2))
    with pytest.raises(RiccatiError, match=r"not stabilisable at x = .*1\.5707"):
        make_dataset(problem, 300, random_state=0)
    with pytest.warns(UserWarning, match="resampled"):
        X, _, _ = make_dataset(problem, 300, on_failure="resample", random_state=0)
    assert np.abs(np.cos(X[:, 1])).min() > 0.02


def test_steep_but_solvable_labels_are_kept():
    problem = ControlProblem(lambda x: x**16, 1, 1, 1, (-2, 2))
    X, y, _ = make_dataset(problem, 300, random_state=0)
    assert_allclose(y, (X**16 + np.sqrt(X**32 + 1))[:, 0] * X[:, 0] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_result_does_not_depend_on_n_jobs(backend):
    with threadpool_limits(2):
        before = threadpool_info()
        for problem, count, sampling in (
            (varying(), 600, "trajectory"),
            (problems.burgers(), 600, "radial"),
        ):
            alone = make_dataset(problem, count, sampling=sampling, random_state=0)
            with joblib.parallel_config(backend):
                shared = make_dataset(problem, count, sampling=sampling, random_state=0, n_jobs=2)
            for one, other in zip(alone, shared):
                assert_array_equal(one, other)
        assert threadpool_info()[: len(before)] == before


def test_working_memory_does_not_grow_with_the_samples():
    problem, extra = problems.cucker_smale(8), []
    make_dataset(problem, 10)
    for count in (2000, 10000):
        tracemalloc.start()
        data = make_dataset(problem, count, random_state=0)
        extra.append(tracemalloc.get_traced_memory()[1] - sum(part.nbytes for part in data))
        tracemalloc.stop()
    assert extra[1] < 1.2 * extra[0]


def test_huge_request_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"832,000\.0 GB"):
        make_dataset(problems.allen_cahn(), 10**12)


def test_prints_only_when_asked(capsys):
    make_dataset(linear(), 10)
    assert capsys.readouterr() == ("", "")
    make_dataset(linear(), 10, verbose=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    "bad",
    [
        {"n_samples": 0},
        {"n_samples": 2.5},
        {"target": "u"},
        {"sampling": "grid"},
        {"on_failure": "nan"},
        {"random_state": "a"},
    ],
)
def test_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        make_dataset(linear(), **bad)
