"""What each rule of learn_controller gains: switch it off, on a problem where it matters."""

import warnings
from dataclasses import replace
from itertools import product
from unittest.mock import patch

from _common import begin, header, row
from _trials import CASES, TITLES, Trials, cpu_timed, quantiles

from sdreml import learn_controller, problems
from sdreml.learning import _learn

UNCONSTRAINED = {
    "cubic oscillator": problems.cubic_oscillator,
    "Van der Pol, ±1.5": lambda: problems.van_der_pol(control_bounds=(-1.5, 1.5)),
}
# For each problem, the changes to the learner's options or to the arguments of the call.
VARIANTS = {
    "cubic oscillator": {"no small network first": {"tries_small_network": False}},
    "Van der Pol, ±1.5": {
        "fewer simulations": {"n_explored_if_quick": 500},
        "no estimate of the excess cost": {"estimates_costs": False},
    },
    "point mass": {"no aim beyond an input constraint": {"overshoot": 0.0}},
    "cart on a track": {
        "no safety filter": {"safety_filter": False},
        "no constraint tightening": {"tightening": 0.0},
        "new states at random": {"fraction_violating": 0.0, "estimates_costs": False},
        "gradient labels for the large network": {"min_states_for_gradients": 0},
    },
}
# A law's cost beside a jump of the optimal law varies much with the seed.
N_SEEDS = {"Van der Pol, ±1.5": 4}


def learn(problem, timeout, seed=0, safety_filter=True, **changes):
    with patch.object(_learn, "OPTIONS", replace(_learn.OPTIONS, **changes)):
        return learn_controller(
            problem, safety_filter=safety_filter, timeout=timeout, random_state=seed
        )


def main():
    small = begin(__doc__)
    header("problem", "variant", "seed", "CPU, s", *TITLES, "mean excess cost")
    for name in list(VARIANTS)[: 1 if small else None]:
        problem = CASES[name].problem() if name in CASES else UNCONSTRAINED[name]()
        trials = Trials(problem, 4 if small else 1000)
        learn(problem, timeout=0.1)  # builds the graphs, and loads the kernels
        variants = {"the defaults": {}} | VARIANTS[name]
        for variant, seed in product(variants, range(N_SEEDS.get(name, 1))):
            timeout = 0.1 if small else None
            result, seconds = cpu_timed(learn, problem, timeout, seed, **variants[variant])
            *about_limits, excess = trials.run(result.controller)
            ratios, mean = quantiles(1 + excess, ".4f"), f"{excess.mean():.3%}"
            row(name, variant, seed, f"{seconds:.0f}", *about_limits, ratios, mean)


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged|The result is only LQR")
        main()
