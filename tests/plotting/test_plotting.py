import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import fitted, linear, varying

from sdreml import evaluate, lqr_controller, plotting, simulate, solve_sdre

PROBLEM = varying()
MODEL = fitted(PROBLEM, "value")
RUN = simulate(PROBLEM, MODEL, [1, 0, 0], 2)
REPORT = evaluate(linear(), lambda x: -8 * x.sum(), n_samples=10, n_trajectories=5, random_state=0)


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plot", "arguments"),
    [
        (plotting.plot_trajectories, [{"$a_{": RUN, "b": RUN}]),
        (plotting.plot_space_time, [RUN]),
        (plotting.plot_cost_ratios, [REPORT]),
        (plotting.plot_predictions, [[1, 2, 3], [1, 2, 4]]),
        (plotting.plot_history, [MODEL]),
        (plotting.plot_slice, [PROBLEM, MODEL]),
    ],
)
def test_draws_on_a_new_figure_or_on_the_given_axes(plot, arguments):
    figure, ax = plt.subplots()
    assert plot(*arguments, ax=ax).figure_ is figure
    assert len(plt.get_fignums()) == 1
    display = plot(*arguments)
    display.figure_.canvas.draw()
    assert display.figure_ is not figure
    assert {artist.axes for artist in display.artists_} == set(np.ravel(display.ax_))
    with pytest.raises(ValueError, match="ax must be"):
        plot(*arguments, ax=[ax] * 7)


def test_lines_hold_the_data():
    lines = plotting.plot_trajectories(RUN, states=[2]).artists_
    assert_array_equal([line.get_ydata() for line in lines], [RUN.x[:, 2], *RUN.u.T])
    lines = plotting.plot_history(MODEL).artists_
    assert_array_equal(lines[1].get_ydata(), MODEL.history_[:, "valid_loss"])
    points = plotting.plot_cost_ratios(REPORT).artists_[0]
    assert_array_equal(points.get_offsets()[:, 0], REPORT.cost_ratios)
    assert plotting.plot_predictions([1, 2, 3], [1, 2, 4]).ax_.get_title() == "r² = 0.500000"


def test_space_time_map_and_surface():
    assert_array_equal(plotting.plot_space_time(RUN).artists_[0].get_array(), RUN.x.T)
    ax = plt.figure().add_subplot(projection="3d")
    assert plotting.plot_space_time(RUN, ax=ax).artists_ == list(ax.collections)


def test_slice_shows_the_error_against_sdre():
    corner = np.array([[1.0, PROBLEM.equilibrium[0][1], -1.0]])
    true, options = solve_sdre(PROBLEM, corner), {"states": (2, 0), "resolution": 3}
    for model, quantity, error in [
        (MODEL, "value", MODEL.predict(corner) - true.value),
        (
            lqr_controller(PROBLEM),
            "control",
            (lqr_controller(PROBLEM)(corner) - true.control)[:, 1],
        ),
    ]:
        display = plotting.plot_slice(PROBLEM, model, quantity=quantity, control=1, **options)
        assert_allclose(display.artists_[1].get_array()[-1, 0], error[0])


def test_cost_ratios_over_the_optimum():
    points = plotting.plot_cost_ratios(REPORT, relative_to="optimum").artists_
    assert len(points) == 4
    assert_array_equal(points[0].get_offsets()[:, 0], REPORT.optimal_cost_ratios)
