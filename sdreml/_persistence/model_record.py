"""A trained model as data. LAYOUTS names the fields that a file holds for each architecture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from .._system import System
from .._system.sampled.delay import LongDelay
from ..estimators._architectures import KINDS, mlp
from ..estimators._architectures._network import Network
from ..estimators._architectures.optimal import bounded
from ..estimators._architectures.optimal import feedback as optimal_feedback
from ..estimators._architectures.optimal import value as optimal_value
from ..estimators._architectures.optimal.predictor import PredictorFeedback
from ..estimators._architectures.sdre import features, gain, value
from ..estimators._model import Model, Shapes, Structure
from ..estimators._targets import VALUE, Target
from ..pipeline._composition import LastStepModel, as_last_step
from ..pipeline._frame import Frame
from ..runtime._law import ACTIVATIONS
from .archive import Refusal
from .migrations import Record


@dataclass(frozen=True)
class Fields:
    """The stored fields of a class. Each is an attribute, and an argument of its constructor."""

    kind: type
    names: tuple[str, ...]
    #: Fields that are themselves objects with stored fields.
    nested: Mapping[str, Fields] = field(default_factory=dict)

    def describe(self, item: object) -> Record:
        record = {name: _plain(getattr(item, name)) for name in self.names}
        nested = {name: part.describe(getattr(item, name)) for name, part in self.nested.items()}
        return {**record, **nested}

    def rebuild(self, record: Record, **context: Any) -> Any:
        arguments = {name: record[name] for name in self.names}
        nested = {name: part.rebuild(record[name]) for name, part in self.nested.items()}
        return self.kind(**arguments, **nested, **context)


class Layout(NamedTuple):
    architecture: Fields
    #: Every network also has its hidden layers.
    network: Fields


_STRUCTURE = Fields(Structure, ("architecture", "features", "n_layers", "width", "activation"))
_FRAME = Fields(Frame, ("matrix", "offset"))
_MLP = ("center", "spread", "label_center", "label_scale")
_PERCEPTRON = Fields(mlp.Perceptron, ("activation", "head", "bias", "gain", "input_rate"))
_ANCHORED = ("whitening", "slopes", "input_weights", "left", "right", "gains")
_FEATURES = {"features": Fields(features.Features, ("index", "rest", "with_squares"))}
_MATRIX_NETWORK = ("activation", "head", "anchor", "entry_scale", "gains")
_OPTIMAL_FEEDBACK = ("input_map", "schedule", "unit", "cost_floor", "gains")
# Precedes the name of the variant that a `PredictorFeedback` holds.
_PREDICTOR = "predictor of "

#: By architecture, and then by variant. A file that names no variant has that of its target.
LAYOUTS = {
    "mlp": {
        "value": Layout(Fields(mlp.MLPValue, _MLP), _PERCEPTRON),
        "control": Layout(Fields(mlp.MLPFeedback, _MLP), _PERCEPTRON),
    },
    "sdre": {
        "value": Layout(
            Fields(value.AnchoredValue, (*_ANCHORED, "metric"), _FEATURES),
            Fields(value.SymmetricNetwork, (*_MATRIX_NETWORK, "metric")),
        ),
        "control": Layout(
            Fields(gain.AnchoredGain, _ANCHORED, _FEATURES),
            Fields(gain.GainNetwork, _MATRIX_NETWORK),
        ),
    },
    "optimal": {
        "value": Layout(
            Fields(optimal_value.OptimalValue, ("input_map", "schedule", "cost_floor", "gains")),
            Fields(optimal_value.FactorNetwork, ("activation", "head", "unit")),
        ),
        "control": Layout(
            Fields(optimal_feedback.OptimalFeedback, _OPTIMAL_FEEDBACK),
            Fields(optimal_feedback.CorrectionNetwork, ("activation", "head")),
        ),
        "bounded control": Layout(
            Fields(bounded.BoundedFeedback, (*_OPTIMAL_FEEDBACK, "input_scale")),
            Fields(bounded.BoundedNetwork, ("activation", "head")),
        ),
    },
}


def describe_model(model: Model) -> Record:
    layouts = LAYOUTS[model.structure.architecture].items()
    architecture, prefix = model.architecture, ""
    if isinstance(architecture, PredictorFeedback):
        architecture, prefix = architecture.inner, _PREDICTOR
    variant, layout = next(own for own in layouts if own[1].architecture.kind is type(architecture))
    return {
        "variant": prefix + variant,
        "architecture": layout.architecture.describe(architecture),
        "network": {"layers": _layers(model.network), **layout.network.describe(model.network)},
        "frame": _FRAME.describe(model.frame) if isinstance(model, LastStepModel) else None,
        "is_value": model.target.name == VALUE.name,
        "y_shape": model.shapes.y,
        "gradient_shape": model.shapes.gradient,
        "structure": _STRUCTURE.describe(model.structure),
        "split_seed": model.split_seed,
    }


def rebuild_model(record: Record, system: System | None, target: Target, n_states: int) -> Model:
    structure, network = _STRUCTURE.rebuild(record["structure"]), record["network"]
    if structure.architecture not in LAYOUTS:
        raise Refusal(
            f"holds the architecture {structure.architecture!r}, which this sdreml lacks: the file "
            "comes from a newer version, or is damaged. Upgrade sdreml."
        )
    if network["activation"] not in ACTIVATIONS:
        raise ValueError("the network has an unknown activation")
    if record["is_value"] != (target.name == VALUE.name):
        raise ValueError("the model's kind of label does not match the regressor")
    if not (variant := record.get("variant", target.name)).endswith(target.name):
        raise ValueError("the model's variant does not match the regressor")
    layout = LAYOUTS[structure.architecture][variant.removeprefix(_PREDICTOR)]
    if variant.startswith(_PREDICTOR):
        if system is None or (delay := LongDelay.of(system)) is None:
            raise ValueError("the model predicts over a delay that its problem lacks")
        inner = layout.architecture.rebuild(record["architecture"], system=delay.reduced)
        architecture = PredictorFeedback(delay, inner)
    else:
        context = {"system": system} if KINDS[structure.architecture].needs_problem else {}
        architecture = layout.architecture.rebuild(record["architecture"], **context)
    model = Model(
        architecture=architecture,
        network=layout.network.rebuild(network, layers=network["layers"]),
        system=system,
        target=target,
        shapes=Shapes(y=record["y_shape"], gradient=record["gradient_shape"]),
        structure=structure,
        split_seed=record["split_seed"],
    )
    _check_runs(model, n_states)
    if record["frame"] is None:
        return model
    frame = _FRAME.rebuild(record["frame"])
    if (frame.matrix.shape, frame.offset.shape) != ((n_states, n_states), (n_states,)):
        raise ValueError("the frame and the model differ in size")
    return as_last_step(model, frame)


def _check_runs(model: Model, n_states: int) -> None:
    """Raise if arrays that came from a file do not fit together."""
    if n_states > max(weight.size for weight, _ in model.network.layers()) and not model.system:
        raise ValueError(f"the model declares the absurd size of {n_states} states")
    x = (
        np.zeros(n_states)
        if model.system is None
        else model.system.layout.with_window(model.system.equilibrium_row)
    )
    if x.shape != (n_states,):
        raise ValueError(f"the model has {len(x)} states, not {n_states}")
    model.outputs(x[None]).reshape(model.shapes.y)
    model.gradients(x[None]).reshape(model.shapes.gradient)


def _layers(network: Network) -> list[tuple[Any, Any]]:
    return [(_plain(weight), _plain(bias)) for weight, bias in zip(network.weights, network.biases)]


def _plain(item: Any) -> Any:
    return item.detach().cpu().numpy() if isinstance(item, torch.Tensor) else item
