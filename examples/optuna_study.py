"""
An Optuna study
===============

Search for a better Cucker–Smale value network, starting from the paper's settings.
"""

import argparse

import numpy as np
from optuna.trial import TrialState

from sdreml import ValueFunctionRegressor, make_dataset, tune
from sdreml.metrics import control_r2_scorer
from sdreml.problems import cucker_smale

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--storage", help="a file, such as study.db, in which to store the study")
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
options = parser.parse_args()

problem = cucker_smale(3 if options.small else 20)
data = make_dataset(problem, 100 if options.small else 1000, sampling="halton", random_state=0)
paper = ValueFunctionRegressor(
    problem,
    architecture="mlp",
    n_layers=3,
    width=8 if options.small else 400,
    activation="relu",
    epochs=2 if options.small else 41,
    optimizer="lbfgs",
    batch_size=100,
    mu_value=0.1,
    mu_gradient=2,
    validation_fraction=0,  # the study already holds out 20 % of the data
    random_state=0,
)
result = tune(
    paper,
    *data,
    n_trials=2 if options.small else 30,
    scoring="control",
    storage=options.storage,
    random_state=0,
    verbose=True,
)

trials = result.study.get_trials(states=[TrialState.COMPLETE, TrialState.PRUNED])
test = make_dataset(problem, 100 if options.small else 10_000, sampling="uniform", random_state=1)
print(f"Best settings: {result.best_params}")
print(f"Held-out control r²: paper's settings {trials[0].value:.5f}, best {result.best_score:.5f}")
before, after = (control_r2_scorer(m, *test) for m in (paper.fit(*data), result.best_estimator))
print(f"Test control r², refitted: paper's settings {before:.5f}, best {after:.5f}")

ran = np.array([max(1, len(trial.intermediate_values)) for trial in trials])
planned = np.array([trial.params["epochs"] for trial in trials])
seconds = np.array([trial.duration.total_seconds() for trial in trials])
n_pruned = sum(trial.state == TrialState.PRUNED for trial in trials)
print(
    f"Pruning stopped {n_pruned} of {len(trials)} trials, so {ran.sum()} of {planned.sum()} epochs "
    f"ran. They took {seconds.sum():.0f} s; at each trial's time per epoch, all the epochs would "
    f"have taken {(seconds * planned / ran).sum():.0f} s."
)
