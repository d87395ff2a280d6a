"""``architecture="mlp"``: the paper's network, between standardised states and labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..._utils.validation import Array
from ...runtime._law import Law
from .._labels.samples import Frame, Samples, root_mean_square
from ._network import Perceptron, as_array, as_tensor


@dataclass(frozen=True)
class MLPArchitecture:
    center: Array
    spread: Array
    label_center: Array
    # One constant divides both y and grad_y, which keeps the meaning of the ratio of the μ.
    label_scale: float

    @classmethod
    def design(
        cls,
        samples: Samples,
        gradient_share: float,
        widths: list[int],
        activation: str,
        rng: np.random.Generator,
    ) -> tuple[MLPArchitecture, Perceptron]:
        X, y, grad, _ = samples
        center, label_center = X.mean(axis=0), y.mean(axis=0)
        spread = np.where(np.ptp(X, axis=0) > 0, root_mean_square(X - center, 0), 1.0)
        size = np.mean(((y - label_center) ** 2).sum(axis=1))
        output = root_mean_square(y - label_center, 0)
        if grad is not None:
            size += gradient_share * (np.mean((grad**2).sum(axis=(1, 2))) - size)
        label_scale = float(np.sqrt(size)) or 1.0

        def uniform(fan_in: int, *shape: int) -> Array:
            return rng.uniform(-1, 1, shape) / np.sqrt(fan_in)

        sizes = [X.shape[1], *widths]
        network = Perceptron(
            layers=[(uniform(a, b, a), uniform(a, b)) for a, b in zip(sizes, widths)],
            head=uniform(widths[-1], y.shape[1], widths[-1]),
            activation=activation,
            bias=np.zeros(y.shape[1]),
            gain=output / label_scale,
            input_rate=1 / spread,
        )
        return cls(center, spread, label_center, label_scale), network

    def encode(self, samples: Samples) -> tuple[dict[str, Array], Array, Array | None]:
        """Return the network's inputs, and its targets for y and grad_y."""
        X, y, grad, _ = samples
        scaled = None if grad is None else grad / self.label_scale
        inputs = {"inputs": (X - self.center) / self.spread}
        return inputs, (y - self.label_center) / self.label_scale, scaled

    def predict(self, network: Any, X: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        y, grad = network(as_tensor((X - self.center) / self.spread, torch.float64), with_gradient)
        gradient = None if grad is None else self.label_scale * as_array(grad)
        return self.label_center + self.label_scale * as_array(y), gradient

    def write_law(self, law: Law, network: Any, frame: Frame | None, left: Array | None) -> int:
        """Add the steps for y, or for left·∇y when `left` is given, in the original coordinates."""
        layers, kind = network.layers(), network.activation
        first, center = layers[0][0] / self.spread, self.center
        if frame is not None:
            first, center = first @ frame.matrix, frame.to_original(center[None])[0]
        layers[0] = first, layers[0][1]
        gain = self.label_scale * as_array(network.gain)
        head = gain[:, None] * as_array(network.head)

        sums = [law.linear(law.shift(law.input("x"), -center), *layers[0])]
        for layer in layers[1:]:
            sums.append(law.linear(law.add("activation", sums[-1], kind=kind), *layer))
        if left is None:
            top = law.add("activation", sums[-1], kind=kind)
            return law.linear(top, head, self.label_center + gain * as_array(network.bias))

        backward = [weight.T for weight, _ in layers]
        backward[0] = left @ backward[0]
        backward[-1] = backward[-1] * head
        step = law.linear(law.add("slope", sums.pop(), kind=kind), backward.pop())
        while sums:
            step = law.add("multiply", step, law.add("slope", sums.pop(), kind=kind))
            step = law.linear(step, backward.pop())
        return step


def rounded(values: Array) -> Array:
    """Round to float32 where that loses nothing, so that both precisions give one model."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32).astype(np.float64)
    harmless = np.abs(single - values).max(axis=0) <= 1e-5 * np.ptp(values, axis=0)
    return np.where(harmless, single, values)
