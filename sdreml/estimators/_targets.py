"""The differences between learning a value and learning a feedback. Each regressor has a target."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Protocol

import numpy as np

from .._system import System, control_map
from .._system.gradient_control import control_from_gradient, require_gradient_control
from .._utils import Array
from ..runtime._context import add_holding_input, add_storage_gradient, begin_law, write_offset
from ..runtime._law import Law


class ReadoutModel(Protocol):
    """The part of a trained model that a target uses."""

    def write_readout(self, law: Law, mix: Array) -> int:
        """Add the steps for mix·∇V, or for mix·u, and return the last."""


class Target(ABC):
    """The meaning of y, and how the control is computed from it."""

    #: The value of ``target=`` in ``make_dataset``.
    name: ClassVar[str]
    #: Near the equilibrium, y grows as this power of e = x − xₑ.
    degree: ClassVar[int]
    multi_output: ClassVar[bool]
    #: Whether the control comes from grad_y, and so needs B and R.
    control_needs_gradient: ClassVar[bool]
    #: The identity that frozen labels satisfy, for messages.
    frozen_identity: ClassVar[str]
    #: The warning for a regressor that has been given the other target's labels.
    wrong_labels: ClassVar[str]

    @abstractmethod
    def lqr_labels(self, system: System, X: Array) -> Array:
        """Return the y of LQR minus its value at the equilibrium, of shape (N, k)."""

    @abstractmethod
    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise an error if the shape of y shows that it is meant for the other regressor."""

    @abstractmethod
    def check_outputs(self, system: System, n_outputs: int) -> None:
        """Raise an error if the number of columns of y does not match the system."""

    @abstractmethod
    def change_from_equilibrium(self, system: System, X: Array, y: Array) -> Array:
        """Return y minus its value at the equilibrium."""

    @abstractmethod
    def control(
        self, system: System | None, X: Array, y: Callable[[], Array], grad: Callable[[], Array]
    ) -> Array:
        """Return the control before saturation, (N, m). Only one of y and grad is evaluated."""

    @abstractmethod
    def write_law(
        self, model: ReadoutModel, system: System | None, n_columns: int, n_outputs: int
    ) -> Law:
        """Return the model's control law, before saturation."""


class ValueTarget(Target):
    """y is the cost-to-go V, and u = uₑ − ½R⁻¹Bᵀ∇V."""

    name = "value"
    degree = 2
    multi_output = False
    control_needs_gradient = True
    frozen_identity = "(x − xₑ)·grad_y = 2y"
    wrong_labels = (
        "y looks like a control, and ValueFunctionRegressor learns the cost-to-go. Pass labels "
        'from make_dataset(problem, target="value"), or use FeedbackRegressor.'
    )

    def lqr_labels(self, system: System, X: Array) -> Array:
        return system.lqr.cost(X)[:, None]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"y must hold one value per sample, shape (N,); got {shape}. For control "
                "labels, use FeedbackRegressor."
            )

    def check_outputs(self, system: System, n_outputs: int) -> None:
        """Accept any system, since a value always has one column."""

    def change_from_equilibrium(self, system: System, X: Array, y: Array) -> Array:
        return y

    def control(
        self, system: System | None, X: Array, y: Callable[[], Array], grad: Callable[[], Array]
    ) -> Array:
        return control_from_gradient(_required(system), X, grad()[:, 0])

    def write_law(
        self, model: ReadoutModel, system: System | None, n_columns: int, n_outputs: int
    ) -> Law:
        """Return the law, with constant B and R folded into the network's last layer."""
        system = _required(system)
        law = begin_law(system, n_columns, system.n_controls)
        B, R = system.coefficients.B.constant, system.coefficients.R.constant
        folded = R if B is not None and R is not None else np.eye(system.n_controls)
        identity = np.eye(system.n_states)
        mix = control_map(identity, identity) if B is None else control_map(B, folded)
        step = add_storage_gradient(law, system, model.write_readout(law, mix), -mix)
        if B is None:
            step = law.add("vecmat", law.input("B"), step)
        if (N := system.coefficients.N) is not None:
            offset = write_offset(law, system)
            if N.constant is None:
                cross = law.add("vecmat", law.input("N"), offset)
            else:
                cross = law.linear(offset, N.constant.T)
            step = law.add("add", step, law.linear(cross, -np.linalg.inv(folded)))
        if R is None:
            step = law.add("solve", law.input("R"), step)
        elif B is None:
            step = law.linear(step, np.linalg.inv(R))
        add_holding_input(law, system, step, np.eye(system.n_controls))
        return law


class ControlTarget(Target):
    """y is the control u itself."""

    name = "control"
    degree = 1
    multi_output = True
    control_needs_gradient = False
    frozen_identity = "grad_y·(x − xₑ) = y − uₑ"
    wrong_labels = (
        "y looks like a cost-to-go, and FeedbackRegressor learns the control. Pass labels from "
        'make_dataset(problem, target="control"), or use ValueFunctionRegressor.'
    )

    def lqr_labels(self, system: System, X: Array) -> Array:
        return system.lqr.control(X) - system.set_point.control_at(X)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Accept any shape, since a control can have any number of columns."""

    def check_outputs(self, system: System, n_outputs: int) -> None:
        if n_outputs != system.n_controls:
            raise ValueError(
                f"y has {n_outputs} columns, but problem has {system.n_controls} inputs. "
                'FeedbackRegressor needs labels from make_dataset(problem, target="control").'
            )

    def change_from_equilibrium(self, system: System, X: Array, y: Array) -> Array:
        return y - system.set_point.control_at(X)

    def control(
        self, system: System | None, X: Array, y: Callable[[], Array], grad: Callable[[], Array]
    ) -> Array:
        return y()

    def write_law(
        self, model: ReadoutModel, system: System | None, n_columns: int, n_outputs: int
    ) -> Law:
        law = begin_law(system, n_columns, n_outputs)
        model.write_readout(law, np.eye(n_outputs))
        return law


VALUE, CONTROL = ValueTarget(), ControlTarget()


def _required(system: System | None) -> System:
    if system is None:
        raise ValueError(
            "A value model needs B and R to give a control, and this one has problem=None. "
            "Fit ValueFunctionRegressor(problem=problem), or use to_controller(problem)."
        )
    require_gradient_control(system)
    return system
