"""Samplers, paths and resumed studies that occur in practice."""

import numpy as np
import optuna
import pytest
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler
from systems import varying

from sdreml import (
    ValueFunctionRegressor,
    make_dataset,
    make_gradient_pipeline,
    make_objective,
    tune,
)

DATA = make_dataset(varying(), 60, random_state=0)
MODEL = ValueFunctionRegressor(varying(), width=np.int64(16), epochs=2, random_state=0)


def widths(sampler, count):
    study = optuna.create_study(direction="maximize", sampler=sampler)
    space = {"width": np.array([8, 16, 32])}
    space |= dict.fromkeys(["n_layers", "activation", "epochs", "mu_value", "mu_gradient"])
    study.optimize(make_objective(MODEL, *DATA, search_space=space), n_trials=count)
    return sorted(trial.params["width"] for trial in study.trials)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("seed", range(3))
def test_grid_and_fixed_samplers_choose_the_first_trial(seed):
    samplers = optuna.samplers
    assert widths(samplers.GridSampler({"width": [8, 16, 32]}, seed=seed), 3) == [8, 16, 32]
    assert widths(samplers.PartialFixedSampler({"width": 8}, samplers.RandomSampler()), 1) == [8]


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["why?", "my%20runs", "a#b c"])
@pytest.mark.parametrize("storage", ["s.db", "sqlite:///s.db", "s.log"])
def test_storage_paths_with_special_characters(folder, storage, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir()
    monkeypatch.chdir(tmp_path / folder)
    for count in (1, 2):
        assert len(tune(MODEL, *DATA, n_trials=1, storage=storage).study.trials) == count
    files = [path.relative_to(tmp_path).parts for path in tmp_path.rglob("*") if path.is_file()]
    assert files == [(folder, storage.rpartition("/")[2])]


def test_in_memory_storage_creates_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(tune(MODEL, *DATA, n_trials=1, storage=":memory:").study.trials) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["s.db", "s.log"])
def test_parameters_that_json_would_change(name, tmp_path):
    def space(trial):
        width = np.int64(trial.suggest_int("width", 4, 8))
        return {"width": width, "minmaxscaler__feature_range": (-1, 1)}

    def with_object(trial):
        return {
            "callbacks": [],
            "random_state": np.random.default_rng(trial.suggest_int("s", 0, 9)),
        }

    pipeline = make_gradient_pipeline(MinMaxScaler(), MaxAbsScaler(), MODEL)
    options = {"n_trials": 2, "storage": tmp_path / name}
    assert tune(pipeline, *DATA, search_space=space, **options).best_estimator[0].feature_range == (
        -1,
        1,
    )
    best = tune(MODEL, *DATA, search_space=with_object, study_name="other", **options)
    assert isinstance(best.best_params["random_state"], np.random.Generator)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["s.db", "s.log"])
def test_resuming_with_another_range(name, tmp_path):
    for space in (None, {"width": (4, 6)}, {"width": [7]}, {"width": [9]}, {"width": (5, 5)}):
        result = tune(MODEL, *DATA, n_trials=1, storage=tmp_path / name, search_space=space)
    tried = [trial.user_attrs["estimator_params"]["width"] for trial in result.study.trials]
    assert tried[0] == 16 and 4 <= tried[1] <= 6 and tried[2:] == [7, 9, 5]


@pytest.mark.slow
def test_journal_with_an_incomplete_last_line(tmp_path):
    journal = tmp_path / "s.log"
    tune(MODEL, *DATA, n_trials=2, storage=journal)
    journal.write_bytes(journal.read_bytes() + b'{"op_code":4,"worker_id":"a')
    for count in (3, 4):
        assert len(tune(MODEL, *DATA, n_trials=1, storage=journal).study.trials) == count


def test_several_objectives_are_refused(tmp_path):
    storage = f"sqlite:///{tmp_path / 's.db'}"
    study = optuna.create_study(directions=["maximize"] * 2, storage=storage, study_name="sdreml")
    with pytest.raises(ValueError, match="2 objectives"):
        tune(MODEL, *DATA, n_trials=1, storage=storage)
    with pytest.raises(ValueError, match="2 objectives"):
        study.optimize(make_objective(MODEL, *DATA), n_trials=1)
