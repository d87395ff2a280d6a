"""Size of the region of attraction that certify proves for learn_controller's law; two cores."""

from _common import begin, header, row, timed
from _constrained import CASES

from sdreml import ControlProblem, certify, learn_controller, problems

# The reversed oscillator's true region of attraction is the inside of its limit cycle. This is its
# area as a fraction of the domain used here.
TRUE_FRACTION = 13.72 / (4.2 * 5.6)
PROBLEMS = {
    "cubic_oscillator": (problems.cubic_oscillator, 120),
    "van_der_pol": (problems.van_der_pol, 120),
    "van_der_pol, ±1.5": (lambda: problems.van_der_pol(control_bounds=(-1.5, 1.5)), 120),
    "Van der Pol, with x₁ ≥ −0.25": (CASES["Van der Pol"].problem, 120),
    "cart_pole": (problems.cart_pole, 300),
    "rigid_body": (problems.rigid_body, 30),
    "allen_cahn": (problems.allen_cahn, 120),
}


def reversed_van_der_pol(x, u):
    return [-x[1], x[0] - (1 - x[0] ** 2) * x[1] + u[0]]


def main():
    small = begin(__doc__)
    header("closed loop", "seconds", "fraction of the domain proved")
    problem = ControlProblem.from_ode(reversed_van_der_pol, 1, 1, ([-2.1, -2.8], [2.1, 2.8]))
    certificate, seconds = timed(
        certify, problem, None, timeout=2 if small else 120, n_jobs=2, random_state=0
    )
    proved = f"{certificate.domain_fraction / TRUE_FRACTION:.1%} of the true region of attraction"
    row("reversed Van der Pol, no control", f"{seconds:.0f}", proved)
    for name, (make, timeout) in {} if small else PROBLEMS.items():
        problem = make()
        law = learn_controller(problem, random_state=0).controller
        certificate, seconds = timed(
            certify, problem, law, timeout=timeout, n_jobs=2, random_state=0
        )
        small_region = [line for line in str(certificate).splitlines() if "is small" in line]
        row(name, f"{seconds:.0f}", " ".join([f"{certificate.domain_fraction:.1%}", *small_region]))


if __name__ == "__main__":
    main()
