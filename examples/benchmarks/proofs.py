"""Size of the region of attraction that certify proves with its default timeout, on one core."""

import numpy as np
from _common import begin, header, row, timed
from _constrained import CASES

from sdreml import ControlProblem, certify, learn_controller, lqr_controller, problems

# The reversed oscillator's true region of attraction is the inside of its limit cycle. This is its
# area as a fraction of the domain used here.
TRUE_FRACTION = 13.72 / (4.2 * 5.6)


def pendulum():
    return ControlProblem.from_ode(
        lambda x, u: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]],
        Q=[10, 1],
        R=0.1,
        domain=([-1.2, -4], [1.2, 4]),
        control_bounds=(-6, 6),
    )


def runaway():
    return ControlProblem.from_ode(
        lambda x, u: [x[1], x[0] ** 3 + u[0]],
        Q=[4, 1],
        R=1,
        domain=([-1.8, -0.9], [1.8, 0.9]),
        control_bounds=(-15, 15),
        state_bounds=[(None, None), (-1, 1)],
    )


def learned(problem):
    return learn_controller(problem, random_state=0).controller


CLOSED_LOOPS = {
    "the README's problem": (runaway, learned),
    "the same, at 20 ms and a sample late": (lambda: runaway().sampled(0.02, delay=0.02), learned),
    "a saturated pendulum, LQR": (pendulum, lqr_controller),
    "the same, at 20 ms, a sample late": (
        lambda: pendulum().sampled(0.02, delay=0.02),
        lqr_controller,
    ),
    "cubic_oscillator": (problems.cubic_oscillator, learned),
    "van_der_pol": (problems.van_der_pol, learned),
    "van_der_pol, ±1.5": (lambda: problems.van_der_pol(control_bounds=(-1.5, 1.5)), learned),
    "Van der Pol, with x₁ ≥ −0.25": (CASES["Van der Pol"].problem, learned),
    "cart_pole": (problems.cart_pole, learned),
    "rigid_body, LQR": (problems.rigid_body, lqr_controller),
    "rigid_body": (problems.rigid_body, learned),
    "allen_cahn": (problems.allen_cahn, learned),
}


def reversed_van_der_pol(x, u):
    return [-x[1], x[0] - (1 - x[0] ** 2) * x[1] + u[0]]


def main():
    small = begin(__doc__)
    header("closed loop", "seconds", "fraction of the domain proved")
    problem = ControlProblem.from_ode(reversed_van_der_pol, 1, 1, ([-2.1, -2.8], [2.1, 2.8]))
    certificate, seconds = timed(
        certify, problem, None, timeout=2 if small else 120, random_state=0
    )
    proved = f"{certificate.domain_fraction / TRUE_FRACTION:.1%} of the true region of attraction"
    row("reversed Van der Pol, no control", f"{seconds:.0f}", proved)
    for name, (make, design) in {} if small else CLOSED_LOOPS.items():
        problem = make()
        certificate, seconds = timed(certify, problem, design(problem), random_state=0)
        small_region = [line for line in str(certificate).splitlines() if "is small" in line]
        row(name, f"{seconds:.0f}", " ".join([f"{certificate.domain_fraction:.1%}", *small_region]))


if __name__ == "__main__":
    main()
