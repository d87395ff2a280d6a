"""What the torch modules share. They work in scaled units, and are built from plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.validation import Array
from ...runtime._law import Law

#: A weight matrix and its bias.
Layer: TypeAlias = tuple[Array, Array]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "silu": functional.silu,
    "softplus": functional.softplus,
}


def as_tensor(array: Array, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=dtype)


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

    def layers(self) -> list[Layer]:
        return [(as_array(w), as_array(b)) for w, b in zip(self.weights, self.biases)]

    def fit_constant(self, inputs: dict[str, Tensor], y: Tensor) -> None:
        """After training on gradients alone, set any constant in y that they leave free."""


def write_hidden(law: Law, source: int, layers: list[Layer], activation: str) -> list[int]:
    """Add the hidden layers, and return the step of each one's sum, before its activation."""
    sums = [law.linear(source, *layers[0])]
    for layer in layers[1:]:
        sums.append(law.linear(law.add("activation", sums[-1], kind=activation), *layer))
    return sums
