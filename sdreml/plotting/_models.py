"""Plots of fitted models."""

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import as_feedback
from .._system import System
from .._utils.scores import pooled_r2
from .._utils.validation import Array, as_finite, as_vector, check_choice, check_integer
from .._utils.wrappers import final_estimator
from ..pipeline._pipeline import Learner
from ..problems._problem import ControlProblem, system_of
from ..sdre._stack import solve_states
from ._display import AxesLike, Display, panels, signed_colors

_MAX_POINTS = 5000


def plot_predictions(true: ArrayLike, predicted: ArrayLike, *, ax: AxesLike = None) -> Display:
    """Draw predicted against true values, all outputs together, with their pooled r².

    Parameters
    ----------
    true, predicted : array_like of shape (N, ...)
        Values, gradients or controls. At most 5,000 of their entries are drawn.
    ax : Axes, optional
    """
    true, predicted = as_finite(true, "true"), as_finite(predicted, "predicted")
    if not true.ndim or true.size != predicted.size or true.shape[:1] != predicted.shape[:1]:
        raise ValueError(f"true and predicted must match; got {true.shape} and {predicted.shape}.")
    ax = panels(ax)[0, 0]
    shown = np.random.default_rng(0).permutation(true.size)[:_MAX_POINTS]
    points = ax.scatter(true.ravel()[shown], predicted.ravel()[shown], s=6, alpha=0.5)
    ax.axline((true.mean(), true.mean()), slope=1, color="0.3", linewidth=0.8, linestyle="--")
    ax.set(xlabel="true", ylabel="predicted", title=f"r² = {pooled_r2(true, predicted):.6f}")
    return Display(ax.figure, ax, [points])


def plot_history(model: Learner, *, ax: AxesLike = None) -> Display:
    """Draw the training and validation loss by epoch.

    Parameters
    ----------
    model : fitted regressor or gradient pipeline
    ax : Axes, optional
    """
    regressor = final_estimator(model)
    if not hasattr(regressor, "history_"):
        raise ValueError(f"model must be a fitted sdreml regressor; got {model!r}. Call fit first.")
    ax, lines = panels(ax)[0, 0], []
    for key, label in (("train_loss", "training"), ("valid_loss", "validation")):
        rows = [row for row in regressor.history_ if key in row]
        if rows:
            lines += ax.plot(*np.transpose([(row["epoch"], row[key]) for row in rows]), label=label)
    if any(line.get_ydata().any() for line in lines):
        ax.set_yscale("log")
    ax.set(xlabel="epoch", ylabel="loss, in scaled units")
    if lines:  # LQR, as learn_controller may return it, was never trained
        ax.legend()
    ax.grid(alpha=0.3)
    return Display(ax.figure, ax, lines)


def plot_slice(
    problem: ControlProblem,
    model: Learner,
    *,
    quantity: str = "control",
    states: tuple[int, int] = (0, 1),
    control: int = 0,
    through: ArrayLike | None = None,
    resolution: int = 41,
    ax: AxesLike = None,
) -> Display:
    """Draw V or u over two states of the domain, and beside it the error against SDRE.

    Parameters
    ----------
    problem : ControlProblem
    model : fitted regressor or gradient pipeline; for the control, any controller
    quantity : {"control", "value"}
    states : (int, int)
        The two states that vary.
    control : int
        Which input to draw.
    through : array_like of shape (n,), optional
        The values of the other states; by default the equilibrium.
    resolution : int
        The number of grid points along each side.
    ax : Axes, or two Axes, optional
    """
    system = system_of(problem)
    check_choice(quantity, "quantity", ("control", "value"))
    if control not in range(system.n_controls):
        raise ValueError(f"control must be an index below {system.n_controls}; got {control!r}.")
    sides, X = slice_of(system, states, through, resolution)

    true = solve_states(system, X, [quantity]).parts[quantity]
    if quantity == "value":
        symbol, predicted, colors = "V", _predict_value(model, X), {"cmap": "viridis"}
    else:
        symbol, true = f"u[{control}]", system.actuator.clip(true)[:, control]
        predicted = as_feedback(system, model).control(X)[:, control]
        colors = signed_colors(predicted)
    error, axes, meshes = predicted - true, panels(ax, 1, 2)[0], []
    contents = (
        (predicted, colors, f"learned {symbol}"),
        (error, signed_colors(error), "learned − SDRE"),
    )
    for panel, (values, style, title) in zip(axes, contents):
        meshes.append(
            panel.pcolormesh(*sides, values.reshape(len(sides[1]), -1), shading="gouraud", **style)
        )
        panel.figure.colorbar(meshes[-1], ax=panel)
        panel.set(xlabel=f"x[{states[0]}]", ylabel=f"x[{states[1]}]", title=title)
    return Display(axes[0].figure, axes, meshes)


def slice_of(
    system: System, states: tuple[int, int], through: ArrayLike | None, resolution: int
) -> tuple[list[Array], Array]:
    """Return the two axes of a grid over the box, and its points as rows."""
    n, size = system.layout.n_columns, check_integer(resolution, "resolution", 2)
    if len(states) != 2 or len(set(states) & set(range(n))) != 2:
        raise ValueError(f"states must be two different indices below {n}; got {states!r}.")
    base = system.equilibrium_row if through is None else as_vector(through, n, "through")
    sides = [np.linspace(system.row_box.low[i], system.row_box.high[i], size) for i in states]
    X = np.tile(base, (size * size, 1))
    X[:, list(states)] = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    return sides, X


def _predict_value(model: Learner, X: Array) -> Array:
    from ..estimators import ValueFunctionRegressor  # other plots need no torch

    if not isinstance(final_estimator(model), ValueFunctionRegressor):
        raise ValueError(f'quantity="value" needs a value model; got {type(model).__name__}.')
    return model.predict(X)
