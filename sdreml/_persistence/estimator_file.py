"""Save and restore estimators, as JSON and arrays. docs/file-format.md has the layout."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np
from sklearn.decomposition import PCA
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler
from sklearn.utils.validation import check_is_fitted
from skorch.history import History

from .._utils.files import PathLike
from ..estimators import FeedbackRegressor, ValueFunctionRegressor
from ..estimators._base import GradientRegressor
from ..estimators._model import Model
from ..estimators._training.run import restore_net
from ..pipeline import GradientPipeline
from ..problems import ControlProblem
from ..runtime import Controller
from .archive import read_archive, reading, write_archive
from .controller_file import problem_from
from .problem_record import describe_problem

# A file can name these classes and no others.
_REGRESSORS = {kind.__name__: kind for kind in (ValueFunctionRegressor, FeedbackRegressor)}
_PIPELINES = {kind.__name__: kind for kind in (GradientPipeline, Pipeline)}
_STEPS = {k.__name__: k for k in (StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler, PCA)}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def save(model: Any, path: PathLike) -> None:
    """Write a fitted model to one file that holds arrays and JSON, and no code.

    A write that fails leaves the old file whole. Callbacks are code, so they are left out, with
    a warning. So are a problem's own callables, which are passed again on loading.

    Parameters
    ----------
    model : fitted regressor, gradient pipeline or Controller
    path : str or path-like
    """
    regressor = model[-1] if isinstance(model, GradientPipeline) else model
    estimator, controller, problem = None, None, None
    if isinstance(model, Controller):
        controller = model
    elif isinstance(regressor, GradientRegressor):
        check_is_fitted(regressor)
        estimator = _describe(model)
        if regressor._model.problem is not None or not regressor._is_value:
            controller = model.to_controller()
        if regressor.callbacks:
            message = (
                "callbacks are code, which a model file cannot hold. Set them again after load."
            )
            warnings.warn(message, stacklevel=2)
    else:
        raise TypeError(
            "model must be a fitted sdreml regressor, a pipeline from make_gradient_pipeline or "
            f"a Controller; got {type(model).__name__}."
        )
    if controller is not None and controller._problem is not None:
        problem = describe_problem(controller._problem)
    law = controller and controller._law.to_record()
    write_archive(path, {"law": law, "problem": problem, "estimator": estimator})


def load(path: PathLike, problem: ControlProblem | None = None) -> Any:
    """Restore the estimator that :func:`save` wrote, with its parameters and predictions.

    Parameters
    ----------
    path : str or path-like
    problem : ControlProblem, optional
        Needed if the model's problem is made of the user's callables. It is checked against
        values stored in the file.

    Returns
    -------
    regressor or gradient pipeline

    Raises
    ------
    ValueError
        If the file is cut, damaged, foreign or newer, or `problem` is missing or has changed.
    """
    content = read_archive(path)
    with reading(path):
        record, has_problem = content["estimator"], content["problem"] is not None
    if record is None:
        raise ValueError(f"{os.fspath(path)!r} holds only a controller. Use load_controller.")
    if problem is not None and not has_problem:
        raise ValueError(
            f"{os.fspath(path)!r} was fitted without a problem, so load takes none. "
            "For its control law, use load(path).to_controller(problem)."
        )
    problem = problem_from(content, path, problem, needed=True)
    with reading(path):
        return _restore(record, problem)


def _describe(item: Any) -> Any:
    if item is None or isinstance(item, str):
        return item
    name = type(item).__name__
    if type(item) is _PIPELINES.get(name):
        steps = [[label, _describe(step)] for label, step in item.steps]
        memory = os.fspath(item.memory) if isinstance(item.memory, str | os.PathLike) else None
        return {
            "class": name,
            "steps": steps,
            "params": {"memory": memory, "verbose": item.verbose},
        }
    if type(item) not in (_REGRESSORS.get(name), _STEPS.get(name)):
        raise TypeError(
            f"A model file holds no code, so it cannot hold a {name}. It takes sdreml's regressors "
            f"and the steps {', '.join(_STEPS)}. Save model.to_controller() instead."
        )
    params = item.get_params(deep=False)
    if "random_state" in params:
        params["random_state"] = _describe_seed(params["random_state"])
    fitted = {k: v for k, v in vars(item).items() if _is_fitted_name(k)}
    record = {"class": name, "params": params, "fitted": fitted}
    if isinstance(item, GradientRegressor):
        if params.pop("problem") != item._model.problem:
            raise ValueError("problem was set after the last fit. Fit again, or set it back.")
        params.update(callbacks=None, device=str(params["device"]))
        del fitted["net_"]
        record |= {
            "model": item._model.to_record(),
            "history": _plain(list(fitted.pop("history_"))),
        }
    else:
        record["output"] = getattr(item, "_sklearn_output_config", {}).get("transform")
    return record


def _restore(record: Any, problem: ControlProblem | None) -> Any:
    if record is None or record == "passthrough":
        return record
    name, params = record["class"], dict(record["params"])
    if name in _PIPELINES:
        steps = [(label, _restore(step, problem)) for label, step in record["steps"]]
        pipeline = _PIPELINES[name](steps, **params)
        if isinstance(pipeline, GradientPipeline):
            pipeline._frame = pipeline[-1]._model.frame
        return pipeline
    if "random_state" in params:
        params["random_state"] = _restore_seed(params["random_state"])
    item = {**_REGRESSORS, **_STEPS}[name]()
    # Another scikit-learn may have dropped a parameter; the fitted arrays are what count.
    item.set_params(**{k: v for k, v in params.items() if k in item.get_params()})
    vars(item).update({k: v for k, v in record["fitted"].items() if _is_fitted_name(k)})
    if isinstance(item, GradientRegressor):
        item.problem, item._model = problem, Model.from_record(record["model"], problem)
        item._model.check_runs(item.n_features_in_)
        item.net_ = restore_net(item._model.network, item, History(record["history"]))
        item.history_ = item.net_.history
    elif record["output"] is not None:
        item.set_output(transform=record["output"])
    return item


def _is_fitted_name(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _plain(value: Any) -> Any:
    """Users' callbacks can put anything into the history."""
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
