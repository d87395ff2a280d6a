"""The search for the set-point, and steady-state inputs that are on a limit."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from sdreml import ControlProblem, evaluate, learn_controller, lqr_controller, solve_optimal

make = ControlProblem.from_ode
QUICK = {"n_trajectories": 10, "n_samples": 20, "random_state": 0}


def tanks(x, u):
    first, second = 0.04 * np.sqrt(x)
    return [0.08 * (1 - u[1]) * u[0] - first, 0.08 * u[0] * u[1] + first - second]


def cascade(x, u, p=None):
    return [u[0] - np.sqrt(x[0]), np.sqrt(x[0]) - 2 * np.sqrt(x[1])]


def test_redundant_inputs_satisfy_their_limits_with_a_warning():
    with pytest.warns(UserWarning, match="leaves a choice"):
        problem = make(
            lambda x, u: [u[0] + u[1] - x[0]],
            1,
            1,
            (0, 4),
            equilibrium=[2],
            control_bounds=([0, 0], [1, 10]),
        )
    u = problem.equilibrium[1]
    assert u.sum() == pytest.approx(2) and 0 <= u[0] <= 1


def test_opposing_heater_and_cooler_are_accepted_with_a_warning_and_reported():
    def room(x, u):
        return [(20 - x[0] + u[0] - u[1]) / 100]

    options = {"Q": 1, "R": [1, 1], "domain": (15, 35), "control_bounds": (0, 100)}
    with pytest.warns(UserWarning, match="leaves a choice"):
        problem = make(room, equilibrium=[25], **options)
    assert_allclose(problem.equilibrium[1], [52.5, 47.5])
    assert "uₑ = [52.5, 47.5]" in str(evaluate(problem, lqr_controller(problem), **QUICK))
    assert_allclose(make(room, equilibrium=([25], [None, 0]), **options).equilibrium[1], [5, 0])


def test_an_input_within_rounding_error_of_its_limit_is_put_on_it():
    problem = make(tanks, 1, [1, 1], (0, 1), control_bounds=(0, 1), equilibrium=[0.5, 0.5])
    assert problem.equilibrium[1][1] == 0


@pytest.mark.parametrize(
    "equilibrium",
    [[None, 0.25], [1.0, None], ([None, 0.25], None), ([None, None], 1.0), ([1, None], [None])],
)
def test_none_entries_are_solved_for(equilibrium):
    state, control = make(cascade, 1, 1, ([0, 0], [3, 3]), equilibrium=equilibrium).equilibrium
    assert_allclose([*state, *control], [1, 0.25, 1], rtol=1e-9)


def test_a_scalar_with_none_sets_both_states_if_that_is_an_equilibrium():
    problem = make(
        lambda x, u: [x[1] - x[0], u[0] - x[1]], [1, 1], 1, (0, 2), equilibrium=(0.6, None)
    )
    assert_allclose(problem.equilibrium[0], [0.6, 0.6])


def test_the_search_stays_in_the_domain_and_warns_of_a_second_root():
    def rate(x, u):
        return [x[0] ** 2 - x[1], u[0] - x[1] + x[0]]

    assert_allclose(
        make(rate, 1, 1, ([-3, 0], [1, 5]), equilibrium=[None, 4]).equilibrium[0], [-2, 4]
    )
    with pytest.warns(UserWarning, match="leaves a choice"):
        make(rate, 1, 1, ([-3, 0], [3, 5]), equilibrium=[None, 4])
    with pytest.raises(ValueError, match="could not be completed"):
        make(rate, 1, 1, ([-1, 0], [1, 5]), equilibrium=[None, 4])
    with pytest.raises(ValueError, match="contains NaN"):
        make(rate, 1, 1, ([-3, 0], [1, 5]), equilibrium=[np.nan, 4])
    with pytest.raises(ValueError, match="is zero at any"):
        ControlProblem(-np.eye(2), [1, 1], 1, 1, (-1, 1), equilibrium=[None, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("in_sympy", [False, True])
def test_none_in_a_family(in_sympy):
    options = {"Q": 1, "R": 1, "domain": ([0, 0], [3, 3]), "parameters": (0.1, 0.5)}
    if in_sympy:
        a, b, u, level = sp.symbols("a b u level")
        rates = [u - sp.sqrt(a), sp.sqrt(a) - 2 * sp.sqrt(b)]
        family = ControlProblem.from_sympy(rates, [a, b], [u], equilibrium=[None, level], **options)
    else:
        family = make(cascade, equilibrium=lambda p: [None, p[0]], **options)
    for level in (0.1, 0.37):
        state, control = family.at(level).equilibrium
        assert_allclose([*state, *control], [4 * level, level, 2 * level**0.5], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:equilibrium leaves a choice")
def test_redundant_inputs_of_a_family_satisfy_their_limits():
    family = make(
        lambda x, u, p: [u[0] + u[1] - x[0]],
        1,
        [1, 1],
        (0, 9),
        parameters=(1, 8),
        equilibrium=lambda p: [p[0]],
        control_bounds=([0, 0], [1, 10]),
    )
    for level in (1, 3, 8):
        u = family.at(level).equilibrium[1]
        assert u.sum() == pytest.approx(level) and (u >= 0).all() and u[0] <= 1


def test_the_error_for_unknown_sizes_names_the_cause():
    with pytest.raises(ValueError, match="n_controls=2"):
        make(lambda x, u: [u[0] - x[0], u[1] - x[1]], 1, 1, (0, 2), equilibrium=[1, 1])
    A, B = np.eye(2, k=1), np.array([[0], [1]])
    with pytest.raises(ValueError, match=r"2 states.*returned shape \(2, 2\)"):
        make(lambda x, u: A @ x + B * u, 1, 1, (-1, 1))


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (lambda x, u: [x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]], {}),
        (lambda x, u: [0.2 * x[0] + 0.8 * u[0]], {"equilibrium": ([0.5], [0.5])}),
    ],
)
def test_a_discrete_time_model_given_as_an_ode_gives_a_warning(step, options):
    with pytest.raises(UserWarning, match="looks like a step"):
        make(step, 1, 1, (-1, 1), **options)


def test_an_unstable_plant_whose_steady_state_input_is_on_its_limit():
    with pytest.warns(UserWarning, match=r"on its limit at the equilibrium.*pole at \+1"):
        problem = make(
            lambda x, u: [x[0] - u[0]],
            1,
            1,
            ([0], [1]),
            equilibrium=([0], [0]),
            control_bounds=(0, 5),
        )
    with pytest.warns(UserWarning, match="only LQR"):
        result = learn_controller(problem, random_state=0)
    for row in (result.evaluation, result.evaluation.baselines["lqr"]):
        figures = row.spectral_abscissa, row.max_sample_time, row.max_delay
        assert_allclose(figures, [-1.414, 0.881, 0.520], atol=1e-3)
    assert any("Where it is saturated, it is +1" in note for note in result.evaluation.notes)


def test_a_heater_that_is_off_in_steady_state_converges_from_both_sides():
    problem = make(
        lambda x, u: [(296 - x[0]) / 150 + 0.005 * u[0]],
        1,
        0.01,
        (280, 310),
        equilibrium=([296], [0]),
        control_bounds=(0, 100),
    )
    report = evaluate(problem, lqr_controller(problem), **QUICK)
    text = " ".join(report.notes)
    assert report.stabilized_fraction == 1 and report.spectral_abscissa == pytest.approx(-1 / 150)
    assert "pole is -0.0504" in text
    assert not any(word in text for word in ("unstable", "offset", "Chatter"))
    # From above the set-point, the optimal input is zero.
    assert solve_optimal(problem, [306]).cost == pytest.approx(100 * 150 / 2, rel=2e-4)


def test_a_diverging_trajectory_is_not_reported_as_an_offset():
    problem = ControlProblem(0.1, 1, 1, 1, (-20, 20), control_bounds=(-1, 1))
    report = evaluate(problem, lqr_controller(problem), starts=[[1], [15]], t_final=30, n_samples=9)
    assert report.stabilized_fraction == 0.5 and "offset" not in str(report)


def polymer(x, u):
    constants = (6e10, 7750), (4e10, 8500), (9e10, 8250)
    grow, split, end = (a * np.exp(-b / x[0]) for a, b in constants)
    made = grow * x[1] * (0.5 * split * x[2] / end) ** 0.5
    return [
        u[0] * (u[1] - x[0]) + 12.5 * made,
        u[0] * (u[2] - x[1]) - made,
        u[0] * (u[3] - x[2]) - split * x[2],
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:equilibrium leaves a choice")
@pytest.mark.parametrize("hottest", [460, 1500])
def test_a_reactor_is_trimmed_past_its_local_minima(hottest):
    low, high = [0.1, 320, 4, 0.3], [2, 360, 8, 1]
    domain, options = ([300, 0, 0], [hottest, 10, 1]), {"control_bounds": (low, high)}
    x, u = make(
        polymer, [0, 1, 0], [1] * 4, domain, equilibrium=[None, 2, None], **options
    ).equilibrium
    assert x[1] == 2 and (low <= u).all() and (u <= high).all()
    assert_allclose(polymer(x, u), 0, atol=1e-9)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("in_family", [False, True])
@pytest.mark.parametrize("as_function", [False, True])
def test_the_feasible_root_is_chosen(sign, in_family, as_function):
    options = {"state_bounds": ([1, None], None) if sign > 0 else (None, [-1, None])}
    if as_function:
        options = {"constraints": lambda x, u: 1 - sign * x[0]}
    problem = make(
        lambda x, u, *p: [x[0] ** 2 - x[1], u[0] - x[1] + x[0]],
        1,
        1,
        ([-3, 0], [3, 5]),
        equilibrium=([None, 4], None),
        parameters=(0, 1) if in_family else None,
        **options,
    )
    assert_allclose(problem.equilibrium[0], [2 * sign, 4])


@pytest.mark.filterwarnings("ignore:equilibrium leaves a choice")
def test_redundant_inputs_satisfy_a_constraint():
    options = {"equilibrium": [2], "control_bounds": (0, 2), "constraints": lambda x, u: u[0] - 0.1}
    u = make(lambda x, u: [u[0] + u[1] - x[0]], 1, [1, 1], (0, 4), **options).equilibrium[1]
    assert u.sum() == pytest.approx(2) and u[0] < 0.1


def test_a_failed_search_does_not_claim_that_no_equilibrium_exists():
    with pytest.raises(ValueError, match="the search found none") as raised:
        make(cascade, 1, 1, ([0, 0], [3, 3]), equilibrium=([None, 1], None))
    assert "Widen" not in str(raised.value)
