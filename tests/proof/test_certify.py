"""certify proves sound regions of attraction, and refuses the problems that it does not cover."""

import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.integrate import solve_ivp
from systems import fitted, linear, states

import sdreml
from sdreml import ControlProblem, certify, load, lqr_controller, plotting, problems, save, simulate
from sdreml.proof import _certify

REVERSED = ControlProblem.from_ode(
    lambda x, u: [-x[1], x[0] - (1 - x[0] ** 2) * x[1] + u[0]], 1, 1, ([-2.1, -2.8], [2.1, 2.8])
)


@pytest.fixture
def quadratic_only(monkeypatch):
    monkeypatch.setattr(_certify, "_MAX_STATES_TO_LEARN", 0)


@pytest.fixture(scope="module")
def reversed_proof():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_certify, "_TARGET_COVERAGE", 0.8)
        return certify(REVERSED, None, timeout=600, random_state=0)


@pytest.mark.slow
def test_the_proved_region_lies_inside_the_limit_cycle(reversed_proof):
    def forward(t, x):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]

    times = np.linspace(60, 66.6633, 4000)
    cycle = solve_ivp(forward, (0, 67), [2, 0], t_eval=times, rtol=1e-10, atol=1e-12).y
    X = np.random.default_rng(0).uniform(-4, 4, (200_000, 2))
    angles = np.arctan2(*X.T), np.arctan2(*cycle)
    is_inside = np.hypot(*X.T) < np.interp(*angles, np.hypot(*cycle), period=2 * np.pi)
    is_proved = reversed_proof.contains(X)
    assert not (is_proved & ~is_inside).any() and is_proved.sum() > 0.8 * is_inside.sum()
    assert str(reversed_proof).startswith("Proved for ") and "What stopped it" in str(
        reversed_proof
    )


def test_a_raised_level_or_another_law_fails(reversed_proof):
    assert reversed_proof.verify()
    diverging = [2.05, 0]
    assert not replace(
        reversed_proof, level=1.01 * min(reversed_proof.lyapunov(diverging), 1e9)
    ).verify()
    unstable = ControlProblem([[0, -1], [1, 0]], [0, -1], 100, 1, (-1, 1))
    assert not replace(reversed_proof, controller=lqr_controller(unstable)).verify()
    assert replace(reversed_proof, level=reversed_proof.level / 2).verify()


@pytest.mark.slow
def test_a_saved_certificate_verifies_without_torch(reversed_proof, tmp_path):
    save(reversed_proof, tmp_path / "proof")
    code = "import sys, sdreml; print(sdreml.load(sys.argv[1]).verify(), 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "proof"]).split() == [
        b"True",
        b"False",
    ]
    restored, X = load(tmp_path / "proof", REVERSED), states(REVERSED)
    assert_array_equal(restored.lyapunov(X), reversed_proof.lyapunov(X))
    assert str(restored) == str(reversed_proof)
    with pytest.raises(ValueError, match="problem differs"):
        load(tmp_path / "proof", linear())
    crosses = plotting.plot_certificate(restored, resolution=6).artists_[-1].get_offsets()
    assert len(crosses) > 10 and not restored.contains(crosses).any()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "flaw",
    [
        lambda x: 3 * np.exp(-(((x - 0.6180339) / 1e-6) ** 2)),
        lambda x: np.where(abs(x - 0.6180339) < 5e-7, 3.0, 0.0),
        lambda x: -1e-30 * x * np.sqrt(abs(x - 0.6180339) - 5e-7),
    ],
)
def test_a_narrow_flaw_is_excluded_from_the_region(flaw, quadratic_only):
    problem = ControlProblem.from_ode(lambda x, u: [u[0] - x[0] + flaw(x[0])], 1, 1, (-1, 1))
    certificate = certify(problem, None, random_state=0)
    assert certificate.contains([[0.55], [-0.55]]).all() and not certificate.contains([0.6180339])
    assert certificate.counterexample == pytest.approx(0.618, abs=1e-3)
    assert not replace(certificate, level=certificate.lyapunov([0.7])).verify()


def test_constraints_and_limits_bound_the_region(quadratic_only):
    """Under |u| ≤ 1, ẋ = x + u can be stabilised only from |x| < 1."""
    options = {"A": 1, "B": 1, "Q": 1, "R": 1, "domain": (-2, 2), "control_bounds": (-1, 1)}
    for constraint, edge in (
        (None, 1),
        (lambda x, u: x[0] - 0.7, 0.7),
        (lambda x, u: u[0] - 0.5, 0.5 / 2.4143),
    ):
        problem = ControlProblem(**options, constraints=constraint)
        certificate = certify(problem, lqr_controller(problem), random_state=0)
        assert certificate.contains([0.97 * edge]) and not certificate.contains([1.001 * edge])


@pytest.mark.parametrize("delay", [0, 0.1])
def test_a_discrete_time_model(delay, quadratic_only):
    """x⁺ = x/2 + x³ has further fixed points at ±√½."""
    problem = ControlProblem.from_map(
        lambda x, u: x / 2 + x**3 + u, 1, 1e3, (-1, 1), sample_time=0.1, delay=delay
    )
    certificate = certify(problem, None, random_state=0)
    assert (
        certificate.verify()
        and certificate.contains([0.4 if delay else 0.69])
        and not certificate.contains([0.708])
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", ["value", "control"])
def test_a_learned_law_with_an_angle(target, quadratic_only):
    problem = problems.pendulum()
    model = fitted(problem, target, architecture="optimal")
    certificate = certify(problem, model, random_state=0)
    X = states(problem, 2000)
    X = X[certificate.contains(X + [2 * np.pi, 0])]
    assert len(X) > 10
    for x0 in X[np.argsort(-certificate.lyapunov(X))[:3]]:
        assert np.abs(simulate(problem, model, x0, 15).x[-1]).max() < 1e-4


def test_many_states_give_a_small_valid_region():
    problem = problems.allen_cahn(16)
    certificate = certify(problem, lqr_controller(problem))
    assert certificate.verify() and certificate.contains(problem.equilibrium[0] + 1e-9)
    assert "less than 0.1%" in str(certificate) and "shrunk to about" in str(certificate)


def test_a_timeout_gives_a_certificate_that_verifies_in_parallel():
    problem = problems.rigid_body()
    certificate = certify(problem, lqr_controller(problem), timeout=0.5, random_state=0)
    assert "timeout" in str(certificate) and certificate.verify(n_jobs=2)


def test_an_unstable_closed_loop_has_no_region():
    certificate = certify(problems.van_der_pol(), None)
    assert certificate.level == certificate.domain_fraction == 0 and not certificate.verify()
    assert not certificate.contains([0, 0]) and "not stable" in str(certificate)


@pytest.mark.parametrize(
    ("problem", "law", "message"),
    [
        (
            ControlProblem.from_ode(lambda x, u: u if x[0] < 9e9 else x, 1, 1, (-1, 1)),
            None,
            "must be traced.*evaluate",
        ),
        (
            ControlProblem.from_ode(lambda x, u, p: u - p * x, 1, 1, (-1, 1), parameters=(1, 2)),
            None,
            r"problem.at\(p\)",
        ),
        (linear(), lambda x: -x[0], "stored law"),
        (linear(), sdreml.sdre_controller(linear()), "stored law"),
        (linear(), lqr_controller(problems.cart_pole()), "the problem it was made for"),
    ],
)
def test_unsupported_problems_and_laws_raise(problem, law, message):
    with pytest.raises((TypeError, ValueError), match=message):
        certify(problem, law)
