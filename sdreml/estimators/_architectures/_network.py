"""The torch modules. They work in scaled units, and are built from plain arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.validation import Array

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

    def __init__(self, layers: list[tuple[Array, Array]], head: Array, activation: str) -> None:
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

    def layers(self) -> list[tuple[Array, Array]]:
        return [(as_array(w), as_array(b)) for w, b in zip(self.weights, self.biases)]

    def to_record(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        layers = [tuple(part.astype(np.float32) for part in layer) for layer in self.layers()]
        arrays = {
            name: tensor.cpu().numpy()
            for name, tensor in self.state_dict().items()
            if "." not in name
        }
        return {"layers": layers, "activation": self.activation, **arrays}


class Perceptron(Network):
    """The paper's network: y = gain·(head·h(z) + bias), and its derivative by autodiff."""

    gain: Tensor
    input_rate: Tensor

    def __init__(self, bias: Array, gain: Array, input_rate: Array, **body: Any) -> None:
        super().__init__(**body)
        self.bias = nn.Parameter(as_tensor(bias))
        self.register_buffer("gain", as_tensor(gain))
        self.register_buffer("input_rate", as_tensor(input_rate))

    def _value(self, inputs: Tensor) -> Tensor:
        return self.gain * functional.linear(self.hidden(inputs), self.head, self.bias)

    def forward(self, inputs: Tensor, with_gradient: bool = False) -> tuple[Tensor, Tensor | None]:
        if not with_gradient:
            return self._value(inputs), None
        # skorch validates with autograd off, and then no second derivative is needed.
        twice = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = inputs.detach().requires_grad_()
            y = self._value(inputs)
            rows = [
                torch.autograd.grad(column.sum(), inputs, create_graph=twice, retain_graph=True)[0]
                for column in y.unbind(dim=1)
            ]
        return y if twice else y.detach(), torch.stack(rows, dim=1) * self.input_rate


class MatrixNetwork(Network):
    """Outputs a matrix M(φ) = N(φ) − N(φ(xₑ)), which vanishes at the equilibrium.

    N has a linear skip from its leading inputs. With a `metric`, M is symmetric, y ∝ eᵀMe and
    grad_y ∝ Me. Without one, y ∝ Me and grad_y ∝ M.
    """

    anchor: Tensor
    entry_scale: Tensor
    gains: Tensor
    metric: Tensor | None
    _unpack: Tensor

    def __init__(
        self,
        anchor: Array,
        entry_scale: Array,
        gains: Array,
        metric: Array | None = None,
        **body: Any,
    ) -> None:
        super().__init__(**body)
        self.register_buffer("anchor", as_tensor(anchor))
        self.register_buffer("entry_scale", as_tensor(entry_scale))
        self.register_buffer("gains", as_tensor(gains))
        self.register_buffer("metric", None if metric is None else as_tensor(metric))
        if metric is not None:
            n = len(entry_scale)
            position = np.zeros((n, n), np.int64)
            position[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
            unpack = as_tensor(np.maximum(position, position.T).ravel(), torch.int64)
            self.register_buffer("_unpack", unpack, persistent=False)

    @property
    def n_skipped(self) -> int:
        return self.head.shape[1] - len(self.biases[-1])

    def expand(self, packed: Tensor) -> Tensor:
        """Turn columns of head outputs into matrices, (rows, n, N): samples last is fastest."""
        full = packed if self.metric is None else packed.index_select(0, self._unpack)
        return full.view(*self.entry_scale.shape, -1) * self.entry_scale[..., None]

    def matrices(self, inputs: Tensor) -> Tensor:
        inputs = torch.cat([self.anchor[None], self.anchor + inputs])
        top = torch.cat([self.hidden(inputs), inputs[:, : self.n_skipped]], dim=1)
        return self.expand(self.head @ (top[1:] - top[:1]).T)

    def forward(
        self, inputs: Tensor, offset: Tensor, with_gradient: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        M = self.matrices(inputs)
        product = (M * offset.T.contiguous()).sum(dim=1).T
        if self.metric is None:
            y, gradient = product, M.permute(2, 0, 1)
        else:
            y, gradient = (
                (product * offset).sum(dim=1, keepdim=True),
                (product @ self.metric)[:, None],
            )
        return self.gains[0] * y, self.gains[1] * gradient if with_gradient else None
