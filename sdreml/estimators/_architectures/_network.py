"""The base of the torch modules. They work in scaled units, and are built from plain arrays."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils import Array
from ...runtime._law import Law

#: A weight matrix and its bias.
Layer: TypeAlias = tuple[Array, Array]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "silu": functional.silu,
    "softplus": functional.softplus,
}


def _silu_slope(s: Tensor) -> Tensor:
    # σ + silu·(1 − σ), in few torch calls, since their number determines the time per step.
    return torch.lerp(functional.silu(s), s.new_ones(()), torch.sigmoid(s))


_SLOPES: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": lambda s: (s > 0).to(s.dtype),
    "tanh": lambda s: 1 - torch.tanh(s) ** 2,
    "silu": _silu_slope,
    "softplus": torch.sigmoid,
}


def as_tensor(array: Array, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device="cpu")


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy().astype(np.float64)


class Network(nn.Module):
    """Hidden layers and a linear head. `forward` returns (y, grad_y or None)."""

    def __init__(self, layers: list[Layer], head: Array, activation: str) -> None:
        super().__init__()
        # nn.Linear would draw from torch's global generator.
        self.weights = nn.ParameterList([as_tensor(weight) for weight, _ in layers])
        self.biases = nn.ParameterList([as_tensor(bias) for _, bias in layers])
        self.head = nn.Parameter(as_tensor(head))
        self.activation = activation

    def hidden(self, inputs: Tensor) -> Tensor:
        for weight, bias in zip(self.weights, self.biases):
            inputs = _ACTIVATIONS[self.activation](functional.linear(inputs, weight, bias))
        return inputs

    def hidden_and_sums(self, inputs: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the output of the last hidden layer, and the pre-activations of every layer."""
        sums = []
        for weight, bias in zip(self.weights, self.biases):
            sums.append(functional.linear(inputs, weight, bias))
            inputs = _ACTIVATIONS[self.activation](sums[-1])
        return inputs, sums

    def pull_back(self, rows: Tensor, sums: list[Tensor]) -> Tensor:
        """Backpropagate derivatives, (N, k, width), from the last hidden layer to the inputs."""
        for weight, layer_sums in zip(reversed(self.weights), reversed(sums)):
            rows = (rows * _SLOPES[self.activation](layer_sums)[:, None]) @ weight
        return rows

    def layers(self) -> list[Layer]:
        return [(as_array(w), as_array(b)) for w, b in zip(self.weights, self.biases)]

    def fit_constant(self, inputs: dict[str, Tensor], y: Tensor) -> None:
        """Fit the additive constant in y, if any, that training on gradients alone leaves free."""


def write_hidden(law: Law, source: int, layers: list[Layer], activation: str) -> list[int]:
    """Add the hidden layers to the law, and return the step of each pre-activation."""
    sums = [law.linear(source, *layers[0])]
    for layer in layers[1:]:
        sums.append(law.linear(law.add("activation", sums[-1], kind=activation), *layer))
    return sums


def write_pull_back(law: Law, sums: list[int], backward: list[Array], activation: str) -> int:
    """Add backward[0]·σ′(s₁) ⋯ backward[−1]·σ′(sₗ), the gradient of a scalar network."""
    step = law.linear(law.add("slope", sums[-1], kind=activation), backward[-1])
    for layer_sums, weight in zip(sums[-2::-1], backward[-2::-1]):
        step = law.add("multiply", step, law.add("slope", layer_sums, kind=activation))
        step = law.linear(step, weight)
    return step


def initial_layers(n_inputs: int, widths: list[int], rng: np.random.Generator) -> list[Layer]:
    """Draw initial weights, for inputs whose variances sum to one.

    The first layer therefore has no fan-in factor.
    """
    layers = [(rng.normal(0, 0.8, (widths[0], n_inputs)), rng.normal(0, 0.5, widths[0]))]
    for fan_in, width in zip(widths, widths[1:]):
        weight = rng.normal(0, np.sqrt(2 / fan_in), (width, fan_in))
        layers.append((weight, rng.normal(0, 0.1, width)))
    return layers
