import subprocess
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import optuna
import pytest
import sklearn
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from optuna.trial import TrialState
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.preprocessing import StandardScaler
from systems import REGRESSORS, varying

from sdreml import (
    ValueFunctionRegressor,
    make_dataset,
    make_gradient_pipeline,
    make_objective,
    problems,
    solve_optimal,
    tune,
)
from sdreml.metrics import control_r2_scorer, gradient_r2_scorer
from sdreml.tuning._storage import locate, open_study

PROBLEM = varying()
DATA = make_dataset(PROBLEM, 80, random_state=0)
SETTINGS = {"n_layers": 1, "width": 7, "activation": "tanh", "epochs": 3}
MUS = {"mu_value": 0.3, "mu_gradient": 20.0}
MODEL = ValueFunctionRegressor(PROBLEM, architecture="mlp", **SETTINGS, **MUS, random_state=0)
SMALL = {"width": (4, 12)}
each_storage = pytest.mark.parametrize("file", ["study.db", "study.log"])


def settings(study):
    return [tuple(sorted(trial.params.items())) for trial in study.trials]


def test_first_trial_has_the_current_settings_and_the_best_is_refitted(capfd):
    level = optuna.logging.get_verbosity()
    result = tune(MODEL, *DATA, n_trials=4, random_state=0)
    assert result.study.trials[0].params == SETTINGS | MUS
    assert result.best_params == result.study.best_params
    assert result.best_score == max(trial.value for trial in result.study.trials)
    expected = clone(MODEL).set_params(**result.best_params).fit(*DATA)
    assert_array_equal(result.best_estimator.predict(DATA[0]), expected.predict(DATA[0]))
    assert not hasattr(MODEL, "net_") and optuna.logging.get_verbosity() == level
    assert capfd.readouterr() == ("", "")

    again = tune(MODEL, *DATA, n_trials=4, random_state=0, verbose=True)
    assert settings(again.study) == settings(result.study)
    assert "4/4" in capfd.readouterr().err


def test_no_mu_without_gradient_labels():
    model = clone(MODEL).set_params(mu_gradient=1)
    assert tune(model, *DATA[:2], n_trials=1).best_params == SETTINGS


@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize(
    ("scoring", "scorer"),
    [("value", None), ("gradient", gradient_r2_scorer), ("control", control_r2_scorer)],
)
def test_objective_is_the_cross_validated_score(target, scoring, scorer):
    X, y, grad = make_dataset(PROBLEM, 80, target=target, random_state=0)
    model = make_gradient_pipeline(
        StandardScaler(), REGRESSORS[target](PROBLEM, **SETTINGS, random_state=0)
    )
    study = optuna.create_study(direction="maximize")
    study.optimize(make_objective(model, X, y, grad, scoring=scoring, cv=2), n_trials=1)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(model, X, y, params={"grad_y": grad}, scoring=scorer, cv=KFold(2))
    assert study.best_value == pytest.approx(scores.mean())
    assert len(study.trials[0].intermediate_values) == 3


def test_search_space_can_be_changed_or_replaced():
    space = {"width": [5, 6], "activation": None, "epochs": 2, "learning_rate": (1e-3, 1e-2)}
    for trial in tune(MODEL, *DATA, n_trials=3, search_space=space).study.trials:
        assert set(trial.params) == {"n_layers", "width", "epochs", "learning_rate", *MUS}
        assert trial.params["width"] in (5, 6) and trial.params["epochs"] == 2
    result = tune(
        MODEL, *DATA, n_trials=2, search_space=lambda t: {"width": 2 ** t.suggest_int("log", 1, 2)}
    )
    assert result.best_estimator.width == 2 ** result.study.best_params["log"]


def test_poor_trials_are_pruned_early():
    space = dict.fromkeys([*SETTINGS, *MUS]) | {"learning_rate": (1e-6, 3e-2)}
    model = clone(MODEL).set_params(epochs=20)
    study = tune(model, *DATA, n_trials=12, search_space=space, random_state=0).study
    pruned = study.get_trials(states=[TrialState.PRUNED])
    assert pruned and all(len(trial.intermediate_values) < 20 for trial in pruned)


def test_divergence_neither_ends_the_study_nor_attracts_the_sampler():
    space = dict.fromkeys([*SETTINGS, *MUS]) | {
        "learning_rate": [1e-2, 1e12],
        "mu_value": (0.1, 1.0),
    }
    result = tune(MODEL, *DATA, n_trials=30, search_space=space, random_state=0)
    diverged = np.array(["diverged" in trial.user_attrs for trial in result.study.trials])
    assert diverged[:10].any() and diverged[10:].mean() <= 0.25
    assert result.best_params["learning_rate"] == 1e-2
    with pytest.raises(FloatingPointError, match="every trial"):
        tune(MODEL, *DATA, n_trials=2, search_space={"learning_rate": 1e12})


def test_timeout_ends_a_study_without_n_trials():
    assert len(tune(MODEL, *DATA, n_trials=None, timeout=1e-6).study.trials) == 1


@pytest.mark.parametrize(
    "bad",
    [
        {"scoring": "r2"},
        {"n_trials": 0},
        {"timeout": -1},
        {"n_jobs": 0},
        {"search_space": {"depth": 3}},
        {"search_space": {"width": (9, 3)}},
        {"grad_y": DATA[2][1:]},
    ],
)
def test_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tune(MODEL, *DATA[:2], **{"grad_y": DATA[2], **bad})


def test_scores_that_cannot_be_compared_are_refused(tmp_path):
    with pytest.raises(ValueError, match="maximize"):
        optuna.create_study().optimize(make_objective(MODEL, *DATA), n_trials=1)
    tune(MODEL, *DATA, n_trials=1, storage=tmp_path / "study.log")
    with pytest.raises(ValueError, match="another study_name"):
        tune(MODEL, *DATA, scoring="gradient", storage=tmp_path / "study.log")


def start_worker(storage, n_trials):
    code = (
        "from tuning.test_tuning import *\n"
        f"tune(MODEL, *DATA, n_trials={n_trials}, storage={str(storage)!r}, random_state=0)"
    )
    return subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[1])


@pytest.mark.slow
@each_storage
def test_killed_study_resumes_and_repeats_nothing(file, tmp_path):
    watched = open_study(locate(tmp_path / file), "sdreml", 0)
    worker = start_worker(tmp_path / file, 10**4)
    try:
        while len(watched.trials) < 4 and worker.poll() is None:
            time.sleep(0.05)
    finally:
        worker.kill()
    worker.wait()
    before = watched.trials
    assert len(before) >= 4

    study = tune(MODEL, *DATA, n_trials=3, storage=tmp_path / file, random_state=0).study
    assert study.trials[: len(before)] == before
    assert [trial.state.is_finished() for trial in study.trials[len(before) :]] == [True] * 3
    assert len(set(settings(study))) == len(before) + 3


@pytest.mark.slow
@each_storage
def test_two_processes_share_a_study(file, tmp_path):
    workers = [start_worker(tmp_path / file, 4) for _ in range(2)]
    assert [worker.wait() for worker in workers] == [0, 0]
    study = tune(MODEL, *DATA, n_trials=0, storage=tmp_path / file).study
    assert len(set(settings(study))) == len(study.trials) == 8


def test_parallel_trials_need_no_storage():
    study = tune(MODEL, *DATA, n_trials=5, n_jobs=2, search_space=SMALL, random_state=0).study
    assert len(set(settings(study))) == 5
    assert study.trials[0].params == SETTINGS | MUS


@pytest.mark.slow
def test_dask_cluster_labels_and_tunes(tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            data = make_dataset(PROBLEM, 2000, random_state=0, n_jobs=-1)
            optimum = solve_optimal(
                problems.cubic_oscillator(), data[0][:260, :2], random_state=0, n_jobs=-1
            )
            n_tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
            study = tune(MODEL, *DATA, n_trials=4, n_jobs=-1, storage=tmp_path / "study.log").study
        assert 0 < n_tasks < client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    for remote, local in zip(data, make_dataset(PROBLEM, 2000, random_state=0)):
        assert_array_equal(remote, local)
    assert len(set(settings(study))) == 4
    assert_array_equal(
        optimum.cost,
        solve_optimal(problems.cubic_oscillator(), data[0][:260, :2], random_state=0).cost,
    )
