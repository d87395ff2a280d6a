"""Regressors, pipelines and their steps as data."""

import os
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from .._system.identity import is_same_problem
from ..estimators import FeedbackRegressor, ValueFunctionRegressor
from ..estimators._base import GradientRegressor, model_of, restore, target_of
from ..pipeline import GradientPipeline
from ..pipeline._composition import LastStepModel
from ..problems._problem import ControlProblem, optional_system_of
from .migrations import Record
from .model_record import describe_model, rebuild_model

# A file can name these classes and no others.
_REGRESSORS = {kind.__name__: kind for kind in (ValueFunctionRegressor, FeedbackRegressor)}
_PIPELINES = {kind.__name__: kind for kind in (GradientPipeline, Pipeline)}
_STEPS = {k.__name__: k for k in (StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler, PCA)}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# The parameters of a regressor that a file holds. Its problem has a separate record.
_PARAMETERS = (
    *("activation", "architecture", "batch_size", "callbacks", "device", "early_stopping"),
    *("epochs", "features", "learning_rate", "mu_gradient", "mu_value", "n_layers", "optimizer"),
    *("patience", "random_state", "validation_fraction", "verbose", "warm_start", "width"),
)
_FITTED = ("n_features_in_", "feature_names_in_")


def describe_estimator(item: Any) -> Record | str | None:
    if item is None or isinstance(item, str):
        return item
    name = type(item).__name__
    if type(item) is _PIPELINES.get(name):
        return {"class": name, **_describe_pipeline(item)}
    if type(item) is _REGRESSORS.get(name):
        return {"class": name, **_describe_regressor(item)}
    if type(item) is _STEPS.get(name):
        return {"class": name, **_describe_step(item)}
    raise TypeError(
        f"A model file contains no code, so it cannot store a {name}. It takes sdreml's regressors "
        f"and the steps {', '.join(_STEPS)}. Save model.to_controller() instead."
    )


def rebuild_estimator(record: Any, problem: ControlProblem | None) -> Any:
    if record is None or record == "passthrough":
        return record
    if record["class"] in _PIPELINES:
        return _rebuild_pipeline(record, problem)
    if record["class"] in _REGRESSORS:
        return _rebuild_regressor(record, problem)
    step = _with_attributes(_STEPS[record["class"]](), record)
    return step if record["output"] is None else step.set_output(transform=record["output"])


def _describe_pipeline(pipeline: Pipeline) -> Record:
    has_path = isinstance(pipeline.memory, str | os.PathLike)
    memory = os.fspath(pipeline.memory) if has_path else None
    return {
        "steps": [[label, describe_estimator(step)] for label, step in pipeline.steps],
        "params": {"memory": memory, "verbose": pipeline.verbose},
    }


def _rebuild_pipeline(record: Record, problem: ControlProblem | None) -> Pipeline:
    steps = [(label, rebuild_estimator(step, problem)) for label, step in record["steps"]]
    pipeline = _PIPELINES[record["class"]](steps, **record["params"])
    if isinstance(pipeline, GradientPipeline):
        model = model_of(pipeline[-1])
        if not isinstance(model, LastStepModel):
            raise ValueError("the pipeline has no frame")
        pipeline.__sdreml_set_frame__(model.frame)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # these rows have no feature names
            # Steps whose arrays are damaged fail here, and not at the first prediction.
            pipeline.predict(
                np.zeros((1, len(model.frame.offset)))
                if model.system is None
                else model.system.equilibrium_row[None]
            )
    return pipeline


def _describe_regressor(regressor: GradientRegressor) -> Record:
    model = model_of(regressor)
    if not is_same_problem(optional_system_of(regressor.problem), model.system):
        raise ValueError("problem was set after the last fit. Fit again, or restore the old one.")
    params = {name: getattr(regressor, name) for name in _PARAMETERS}
    seed = _describe_seed(regressor.random_state)
    params.update(callbacks=None, device=str(regressor.device), random_state=seed)
    # A user may have added fitted attributes, named by scikit-learn's convention.
    others = _fitted_attributes(regressor, without=(*_FITTED, "net_", "history_"))
    fitted = {name: getattr(regressor, name) for name in _FITTED if hasattr(regressor, name)}
    return {
        "params": params,
        "fitted": fitted | others,
        "model": describe_model(model),
        "history": _plain(list(regressor.history_)),
    }


def _rebuild_regressor(record: Record, problem: ControlProblem | None) -> GradientRegressor:
    regressor = _with_attributes(_REGRESSORS[record["class"]](), record)
    regressor.problem = problem
    model = rebuild_model(
        record["model"],
        system=optional_system_of(problem),
        target=target_of(regressor),
        n_states=regressor.n_features_in_,
    )
    restore(regressor, model, record["history"])
    return regressor


def _describe_step(step: BaseEstimator) -> Record:
    """Describe a scikit-learn step by its public parameters and fitted attributes."""
    params = step.get_params(deep=False)
    if "random_state" in params:
        params["random_state"] = _describe_seed(params["random_state"])
    # scikit-learn has no public way to read what set_output has set.
    output = getattr(step, "_sklearn_output_config", {}).get("transform")
    return {"params": params, "fitted": _fitted_attributes(step), "output": output}


def _with_attributes(item: Any, record: Record) -> Any:
    # Another version of scikit-learn may lack a parameter. The fitted arrays are what matters.
    params = {name: value for name, value in record["params"].items() if name in item.get_params()}
    if "random_state" in params:
        params["random_state"] = _restore_seed(params["random_state"])
    item.set_params(**params)
    vars(item).update({k: v for k, v in record["fitted"].items() if _is_fitted_name(k)})
    return item


def _fitted_attributes(item: BaseEstimator, without: tuple[str, ...] = ()) -> Record:
    return {k: v for k, v in vars(item).items() if _is_fitted_name(k) and k not in without}


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _plain(value: Any) -> Any:
    """Convert a value to JSON types, since users' callbacks can put anything into the history."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return value if isinstance(value, bool | int | float | str | None) else repr(value)


def _describe_seed(seed: Any) -> Any:
    if isinstance(seed, np.random.RandomState):
        return {"legacy": True, "state": seed.get_state(legacy=False)}
    if isinstance(seed, np.random.Generator):
        return {"legacy": False, "state": seed.bit_generator.state}
    return seed


def _restore_seed(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    kind = _BIT_GENERATORS[_BIT_GENERATORS.index(record["state"]["bit_generator"])]
    bits = getattr(np.random, kind)()
    if record["legacy"]:
        legacy = np.random.RandomState(bits)
        legacy.set_state(record["state"])
        return legacy
    bits.state = record["state"]
    return np.random.Generator(bits)
