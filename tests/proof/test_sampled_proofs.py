"""Proofs for sampled ODEs, for a set-point on a limit, and for members of a family."""

import numpy as np
import pytest
from flint import arb
from scipy.integrate import solve_ivp

import sdreml
from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    certify,
    lqr_controller,
    make_dataset,
    simulate,
)
from sdreml.problems._problem import system_of
from sdreml.proof._trusted.laws import LawBounds
from sdreml.proof._trusted.reading import read_model
from sdreml.proof._trusted.tape import Tape

RATES = {
    "smooth": lambda x, u: [x[1], 4 * np.sin(x[0]) - x[1] ** 3 + (2 + np.cos(x[0])) * u[0]],
    "a root": lambda x, u: [np.sqrt(x[1] + 4) - 2, u[0] - x[0] / (2 + x[1] ** 2)],
    "a kink": lambda x, u: [x[1], -np.abs(x[0] - 0.2) + 0.2 - x[1] * np.abs(x[1]) + u[0]],
    "a chain": lambda x, u: [x[1], u[0]],
}


def limit(x, u):
    return x[0] ** 2 + np.sin(x[1]) + 0.1 * u[0] - 3


def sampled(name, delay):
    return ControlProblem.from_ode(RATES[name], 1, 1, (-1, 1), constraints=limit).sampled(
        0.1, delay=delay
    )


def through_sample(name, delay, w):
    """Return z⁺ − z and the largest constraint value by SciPy, for w = (u, x, previous)."""
    x, inputs, highest = w[1:3], np.r_[w[3:], w[0]], -np.inf
    n_whole, remainder = divmod(round(delay * 100), 10)
    for length, age in ((remainder / 100, n_whole + 1), (0.1 - remainder / 100, n_whole)):
        if length:
            u, times = inputs[-1 - age, None], np.linspace(0, length, 12)
            path = solve_ivp(
                lambda t, x, u=u: RATES[name](x, u),
                (0, length),
                x,
                t_eval=times,
                rtol=1e-12,
                atol=1e-14,
                method="DOP853",
            ).y
            x, highest = path[:, -1], max(highest, limit(path, u).max())
    return np.r_[x, inputs[1:]] - w[1:], highest


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 0.03, 0.1, 0.25])
@pytest.mark.parametrize("name", RATES)
def test_the_enclosure_of_a_sample_contains_scipys_flow(name, delay):
    flow, rng = read_model(system_of(sampled(name, delay))).flow, np.random.default_rng(0)
    size = 3 + int(np.ceil(delay / 0.1))
    low = rng.uniform(-1, 1, (8, size))
    high = low + np.array([0.03, 0, 1e-6, 1e-3, 0.01, 0.1, 0.2, 0.3])[:, None] * rng.random(
        low.shape
    )
    tape = Tape(low, high)
    with np.errstate(all="ignore"):
        change, constraints, _ = flow.enclose(LawBounds(tape), tape.inputs[:1], tape.inputs[1:])
        ends, (middle, radius) = (
            [tape.enclose(slot[None]) for slot in change],
            tape.jacobian(change),
        )
    lowest, highest = (np.array([getattr(own, side) for own in ends]).T for side in ("low", "high"))
    assert flow.order == (1 if name == "a kink" else 3) and np.isfinite(highest).all()
    assert (highest - lowest)[1].max() < (0.02 if name == "a kink" else 4e-3)
    for i in range(len(low)):
        points = low[i] + (high[i] - low[i]) * np.vstack(
            [rng.random(size), rng.integers(2, size=size)]
        )
        changes, peaks = zip(*(through_sample(name, delay, point) for point in points))
        assert (lowest[i] - 1e-11 <= changes).all() and (changes <= highest[i] + 1e-11).all()
        assert max(peaks) <= tape.range(constraints)[1][:, i].max() + 1e-11
        if not i:
            step = points[1] - points[0]
            assert (
                np.abs(changes[1] - changes[0] - middle @ step) <= radius @ np.abs(step) + 1e-11
            ).all()
            assert radius.max() < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_the_enclosure_of_a_sample_contains_a_closed_form(seed):
    """ẋ = u − 0.3x² has x(t) = r·tanh(0.3rt + artanh(x₀/r)), with r² = u/0.3."""
    problem = ControlProblem.from_ode(lambda x, u: [u[0] - 0.3 * x[0] ** 2], 1, 1, (-1, 1)).sampled(
        0.4
    )
    points = np.random.default_rng(seed).uniform([1, -1], [3, 1], (20, 2))
    tape = Tape(points, points)
    change, *_ = read_model(system_of(problem)).flow.enclose(
        LawBounds(tape), tape.inputs[:1], tape.inputs[1:]
    )
    for (u, x), low, high in zip(points, *(side[0] for side in tape.range(change))):
        root = (arb(u) / arb(0.3)).sqrt()
        exact = root * (arb(0.3) * root * arb(0.4) + (arb(x) / root).atanh()).tanh() - arb(x)
        assert arb(low) < exact < arb(high)


def test_a_sample_in_which_the_state_escapes_has_no_enclosure():
    problem = ControlProblem.from_ode(lambda x, u: [u[0] + x[0] ** 2], 1, 1, (-1, 1)).sampled(0.1)
    points = np.array([[0.0, 11.0], [0.0, 0.5]])
    tape = Tape(points, points)
    with np.errstate(all="ignore"):
        change, *_ = read_model(system_of(problem)).flow.enclose(
            LawBounds(tape), tape.inputs[:1], tape.inputs[1:]
        )
    assert tape.is_undefined[change[0]].tolist() == [True, False]


@pytest.mark.parametrize(
    ("period", "delay", "is_stable"),
    [(0.19, 0, True), (0.21, 0, False), (0.09, 0.09, True), (0.11, 0.11, False)],
)
def test_a_continuous_law_is_certified_only_at_a_sample_time_that_it_survives(
    period, delay, is_stable
):
    """u = −10x on an integrator is stable for T < 0.2, and a sample late for T < 0.1."""
    problem = ControlProblem([[0.0]], [[1.0]], 100, 1, (-1, 1))
    certificate = certify(
        problem.sampled(period, delay=delay), lqr_controller(problem), timeout=5, random_state=0
    )
    assert (certificate.level > 0) == is_stable == certificate.verify()
    assert is_stable or "not stable at the set-point. Design the law" in " ".join(
        str(certificate).split()
    )


@pytest.mark.slow
def test_a_violation_between_samples_is_not_certified():
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], u[0]],
        [100, 0],
        1e-3,
        ([-1, -4], [1, 4]),
        state_bounds=[(None, 0.5), (None, None)],
    ).sampled(0.5)
    law, start = lqr_controller(problem), [0.45, 2.5]
    at_samples = simulate(problem, law, start, 5, t_eval=np.arange(0, 5, 0.5))
    assert at_samples.x[:, 0].max() < 0.5 and at_samples.violations[0] > 0.05
    certificate = certify(problem, law, timeout=4, random_state=0)
    assert not certificate.contains(start) and certificate.domain_fraction > 0.05
    X = np.random.default_rng(0).uniform(*problem.domain, (3000, 2))
    inside = X[certificate.contains(X)]
    for x in inside[np.argsort(-certificate.lyapunov(inside))[:8]]:
        assert not simulate(problem, law, x, 3).violations.any()


@pytest.mark.slow
def test_a_sampled_late_and_rate_limited_pendulum(tmp_path):
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], 9.81 * np.sin(x[0]) + u[0]],
        [10, 1],
        0.1,
        (-0.15, 0.15),
        control_bounds=(-6, 6),
        periodic=[0],
    ).sampled(0.02, delay=0.03, move_bounds=(-3, 3))
    law = lqr_controller(problem)
    certificate = certify(problem, law, timeout=6, random_state=0)
    assert certificate.contains([0.01 + 2 * np.pi, 0]) and "sampling instants" in str(certificate)
    assert np.abs(simulate(problem, law, [0.01, 0], 4).x[-1]).max() < 1e-4
    sdreml.save(certificate, tmp_path / "proof.sdreml")
    loaded = sdreml.load(tmp_path / "proof.sdreml", problem)
    assert loaded.level == certificate.level and loaded.verify()
    with pytest.raises(ValueError, match="its sampling is"):
        sdreml.load(tmp_path / "proof.sdreml", problem.sampled(0.04))


def test_a_stiff_plant_is_refused_with_the_reason():
    problem = ControlProblem(np.diag([-1e4, 0]), [1e4, 1], 1, 1, (-1, 1)).sampled(0.1)
    with pytest.raises(ValueError, match="too stiff.*from_map"):
        certify(problem, lqr_controller(problem))


def heater():
    return ControlProblem.from_ode(
        lambda x, u: [0.05 * (55 - x[0]) + u[0] - 0.01 * (x[0] - 68) ** 2],
        Q=0.01,
        R=1,
        domain=([68], [70]),
        equilibrium=[68],
        control_bounds=(0, 1),
        state_bounds=([68], [71]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 0.5])
def test_a_set_point_on_a_limit_that_the_closed_loop_keeps(period, tmp_path):
    problem = heater().sampled(period) if period else heater()
    certificate = certify(problem, lqr_controller(problem), timeout=10, random_state=0)
    assert certificate.contains([[68], [68.001], [69.9], [67.999]]).tolist() == [True] * 3 + [False]
    assert "lies on a limit" in str(certificate)
    sdreml.save(certificate, tmp_path / "proof.sdreml")
    loaded = sdreml.load(tmp_path / "proof.sdreml", problem)
    assert loaded.verify() and not loaded.contains([67.999])


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_set_point_on_a_limit_that_the_closed_loop_passes(period):
    problem = ControlProblem(
        [[0, 1], [0, 0]], [0, 1], 1, 1, ([-1, -1], [0, 1]), state_bounds=[(None, 0), (None, None)]
    )
    problem = problem.sampled(period) if period else problem
    certificate = certify(problem, lqr_controller(problem), timeout=3, random_state=0)
    assert certificate.domain_fraction == 0 and not certificate.contains([-1e-4, 1e-3])
    assert "Move the set-point" in " ".join(str(certificate).split())


def test_a_deadbeat_sample_that_overshoots_the_limit_is_not_certified():
    problem = ControlProblem([[0.0]], [[1.0]], 100, 1, ([0], [1]), state_bounds=([0], [None]))
    certificate = certify(problem.sampled(0.15), lqr_controller(problem), timeout=2, random_state=0)
    assert not certificate.contains([1e-4])


def arm():
    return ControlProblem.from_ode(
        lambda x, u, p: [x[1], 9.81 * np.sin(x[0]) + u[0]],
        Q=[10, 1],
        R=0.1,
        domain=([-1.2, -1], [1.2, 1]),
        parameters=([-1], [1]),
        equilibrium=lambda p: [p[0], 0],
        state_bounds=[(None, None), (-3, 3)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("preview", [None, 3])
def test_a_member_of_a_family_with_the_familys_own_law(preview):
    family = arm().sampled(0.02, preview=preview) if preview else arm()
    data = make_dataset(family, 200, labels="optimal", target="control", random_state=0)
    model = FeedbackRegressor(family, width=8, epochs=3, random_state=0).fit(*data)
    X = np.random.default_rng(0).uniform(-0.2, 0.2, (5, 2)) + [0.6, 0]
    for law in (
        model.to_controller(safety_filter=True),
        lqr_controller(family, safety_filter=True),
    ):
        certificate = certify(family.at([0.6]), law, timeout=2, random_state=0)
        assert certificate.contains([0.62, 0]) and "never has to act" in str(certificate)
        np.testing.assert_allclose(certificate.controller(X), law(X, [0.6]), atol=1e-9)
