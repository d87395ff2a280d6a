"""A regressor's model composed with a pipeline's frame.

An architecture that is built on the problem learns from the original states, and needs no frame.
Any other learns from the steps' output, and absorbs the frame into its first layer.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from .._utils import Array
from ..estimators._architectures import KINDS
from ..estimators._model import Model
from ..runtime._law import Law
from ._frame import Frame


def in_original_coordinates(model: Model, frame: Frame) -> Model:
    """Return the model that takes states in the original coordinates, with the same network."""
    plain = Model(**_parts(model))
    if KINDS[model.structure.architecture].needs_problem:
        return plain
    return replace(plain, architecture=model.architecture.after_affine(*frame))


def as_last_step(model: Model, frame: Frame) -> LastStepModel:
    return LastStepModel(**_parts(model), frame=frame)


@dataclass(frozen=True)
class LastStepModel(Model):
    """The model of ``pipeline[-1]``, which like any last step takes the other steps' output."""

    frame: Frame

    @property
    def _original(self) -> Model:
        return in_original_coordinates(self, self.frame)

    def outputs(self, X: Array) -> Array:
        return self._original.outputs(self.frame.to_original(X))

    def gradients(self, X: Array) -> Array:
        gradient = self._original.gradients(self.frame.to_original(X))
        return self.frame.gradient_from_original(gradient)

    def controls(self, X: Array) -> Array:
        return self._original.controls(self.frame.to_original(X))

    def warn_if_far_outside(self, X: Array) -> None:
        super().warn_if_far_outside(self.frame.to_original(X))

    def write_readout(self, law: Law, mix: Array) -> int:
        """Write the readout in the original coordinates, which every law uses."""
        return self._original.write_readout(law, mix)


def _parts(model: Model) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(Model)}
