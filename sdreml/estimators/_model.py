"""A trained network with its scaling: predictions, the exported law, and its record in a file."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._utils.resources import row_slices
from .._utils.validation import Array
from ..problems import ControlProblem
from ..runtime._law import ACTIVATIONS, Law
from ._architectures._network import MatrixNetwork, Network, Perceptron
from ._architectures.mlp import MLPArchitecture
from ._architectures.sdre.anchored import AnchoredArchitecture
from ._architectures.sdre.features import Features
from ._labels.samples import Frame


@dataclass(frozen=True)
class Model:
    """Its methods take states as the estimator gets them, after a pipeline's `frame` if any."""

    architecture: MLPArchitecture | AnchoredArchitecture
    network: Network
    problem: ControlProblem | None
    frame: Frame | None
    is_value: bool
    # The shapes of one row of y and of grad_y, as they came.
    y_shape: tuple[int, ...]
    gradient_shape: tuple[int, ...]
    # The settings that a warm start cannot change, and the seed of the validation split.
    structure: dict[str, Any]
    split_seed: int

    @property
    def inner_frame(self) -> Frame | None:
        """The frame to undo: the anchored network works in the problem's own coordinates."""
        return self.frame if isinstance(self.architecture, AnchoredArchitecture) else None

    @contextmanager
    def _precise_network(self) -> Iterator[Network]:
        """In float64, a row's result does not depend on the rows that come with it."""
        with torch.inference_mode(False), torch.no_grad():
            yield copy.deepcopy(self.network).to("cpu", torch.float64).requires_grad_(False)

    def predict(self, X: Array) -> Array:
        return self._predict(X, with_gradient=False).reshape(len(X), *self.y_shape)

    def predict_gradient(self, X: Array) -> Array:
        gradient = self._predict(X, with_gradient=True)
        if self.inner_frame:
            gradient = self.inner_frame.gradient_from_original(gradient)
        return gradient.reshape(len(X), *self.gradient_shape)

    def predict_control(self, X: Array) -> Array:
        if not self.is_value:
            U = self.predict(X).reshape(len(X), -1)
            return U if self.problem is None else self.problem._clip(U)
        problem = _required(self.problem)
        gradient = self.predict_gradient(X).reshape(X.shape)
        if self.frame:
            X, gradient = self.frame.to_original(X), self.frame.gradient_to_original(gradient)
        return problem._clip(problem.control_from_gradient(X, gradient))

    def _predict(self, X: Array, with_gradient: bool) -> Array:
        if self.inner_frame:
            X = self.inner_frame.to_original(X)
        with self._precise_network() as network:
            parts = [
                self.architecture.predict(network, X[rows], with_gradient)[with_gradient]
                for rows in row_slices(len(X), max(X.shape[1] ** 2, 512), 2**19)
            ]
        return np.concatenate(parts)  # type: ignore[arg-type]

    def write_law(self, n_states: int, problem: ControlProblem | None) -> Law:
        n_controls = _required(problem).n_controls if self.is_value else int(np.prod(self.y_shape))
        law = Law(n_states, n_controls)
        with self._precise_network() as network:
            if self.is_value:
                step = self._write_value_law(law, network, _required(problem))
            else:
                step = self.architecture.write_law(law, network, self.frame, None)
        law.limit(step, problem.control_bounds if problem else None)
        return law

    def _write_value_law(self, law: Law, network: Network, problem: ControlProblem) -> int:
        """Add u = uₑ − ½R⁻¹Bᵀ∇V, folding whichever of B and R are constant into the network."""
        B, R = (problem._terms[name].constant for name in "BR")
        left: Array = -0.5 * (np.eye(law.n_states) if B is None else B.T)
        if B is not None and R is not None:
            left = np.linalg.solve(R, left)
        step = self.architecture.write_law(law, network, self.frame, left)
        if B is None:
            step = law.add("vecmat", law.input("B"), step)
        if R is None:
            step = law.add("solve", law.input("R"), step)
        elif B is None:
            step = law.linear(step, np.linalg.inv(R))
        return law.shift(step, problem._control)

    def check_runs(self, n_states: int) -> None:
        """Raise if arrays that came from a file do not fit together."""
        if isinstance(self.architecture, MLPArchitecture):
            x = self.architecture.center
        else:
            x = self.architecture.problem._state
            x = self.frame.matrix @ x + self.frame.offset if self.frame else x
        if x.shape != (n_states,):
            raise ValueError(f"the model has {len(x)} states, not {n_states}")
        self.predict(x[None])
        self.predict_gradient(x[None])

    def to_record(self) -> dict[str, Any]:
        architecture = {k: v for k, v in vars(self.architecture).items() if k != "problem"}
        if isinstance(self.architecture, AnchoredArchitecture):
            architecture["features"] = vars(self.architecture.features)
        plain = ("is_value", "y_shape", "gradient_shape", "structure", "split_seed")
        return {
            "architecture": architecture,
            "network": self.network.to_record(),
            "frame": self.frame and self.frame._asdict(),
            **{name: getattr(self, name) for name in plain},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], problem: ControlProblem | None) -> Model:
        if record["network"]["activation"] not in ACTIVATIONS:
            raise ValueError("the network has an unknown activation")
        parts = {
            **record,
            "problem": problem,
            "frame": record["frame"] and Frame(**record["frame"]),
        }
        if record["structure"]["architecture"] == "mlp":
            parts["architecture"] = MLPArchitecture(**record["architecture"])
            parts["network"] = Perceptron(**record["network"])
        else:
            features = Features(**record["architecture"]["features"])
            arguments = {**record["architecture"], "features": features, "problem": problem}
            parts["architecture"] = AnchoredArchitecture(**arguments)
            parts["network"] = MatrixNetwork(**record["network"])
        return cls(**parts)


def _required(problem: ControlProblem | None) -> ControlProblem:
    if problem is None:
        raise ValueError(
            "A value model needs B and R to give a control, and this one has problem=None. "
            "Fit ValueFunctionRegressor(problem=problem), or use to_controller(problem)."
        )
    return problem
