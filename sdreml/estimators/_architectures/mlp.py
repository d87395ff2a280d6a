"""``architecture="mlp"``: the paper's network, between standardised states and labels.

y = label_center + label_scale·N((x − center)/spread)
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._system import System
from ..._utils import Array
from ...runtime._law import Law
from .._labels.consistency import mismatches
from .._labels.samples import Samples, root_mean_square
from .._targets import Target
from ._interface import Architecture, ArchitectureKind, Blueprint, Encoded
from ._network import Layer, Network, as_array, as_tensor, write_hidden, write_pull_back


class Perceptron(Network):
    """y = gain·(head·h(z) + bias), and its derivative by autodiff."""

    gain: Tensor
    #: dz/dx, which converts ∂y/∂z to ∂y/∂x. It has no entries for the parameters of a family.
    input_rate: Tensor

    def __init__(
        self,
        *,
        layers: list[Layer],
        head: Array,
        activation: str,
        bias: Array,
        gain: Array,
        input_rate: Array,
    ) -> None:
        super().__init__(layers, head, activation)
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
        return y if twice else y.detach(), torch.stack(rows, dim=1)[
            ..., : len(self.input_rate)
        ] * self.input_rate

    @torch.no_grad()
    def fit_constant(self, inputs: dict[str, Tensor], y: Tensor) -> None:
        self.bias.add_((y - self._value(inputs["inputs"])).mean(dim=0) / self.gain)


@dataclass(frozen=True)
class MLP(Architecture[Perceptron]):
    center: Array
    spread: Array
    label_center: Array
    # y and grad_y are divided by the same constant, which preserves mu_value/mu_gradient.
    label_scale: float
    # Multiplies x − center before the division by spread; None is the identity.
    mixing: Array | None = None

    def after_affine(self, matrix: Array, offset: Array) -> Self:
        return replace(self, center=np.linalg.solve(matrix, self.center - offset), mixing=matrix)

    def encode(self, samples: Samples) -> Encoded:
        return Encoded(
            inputs={"inputs": self._standardize(samples.X)},
            y=(samples.y - self.label_center) / self.label_scale,
            grad=None if samples.grad is None else samples.grad / self.label_scale,
        )

    def outputs(self, network: Perceptron, X: Array) -> Array:
        y, _ = network(as_tensor(self._standardize(X), torch.float64))
        return self.label_center + self.label_scale * as_array(y)

    def gradients(self, network: Perceptron, X: Array) -> Array:
        _, grad = network(as_tensor(self._standardize(X), torch.float64), with_gradient=True)
        gradient = self.label_scale * as_array(grad)
        n = gradient.shape[2]
        return gradient if self.mixing is None else gradient @ self.mixing[:n, :n]

    def _standardize(self, X: Array) -> Array:
        centered = X - self.center
        return (centered if self.mixing is None else centered @ self.mixing.T) / self.spread

    def _folded(self, network: Perceptron) -> tuple[list[Layer], Layer]:
        """Return the hidden layers as functions of x − center, and the head in the units of y."""
        (weight, bias), *later = network.layers()
        weight = weight / self.spread
        first = weight if self.mixing is None else weight @ self.mixing
        gain = self.label_scale * as_array(network.gain)
        head = gain[:, None] * as_array(network.head)
        return [(first, bias), *later], (head, self.label_center + gain * as_array(network.bias))


class MLPValue(MLP):
    def write_readout(self, law: Law, network: Perceptron, mix: Array) -> int:
        """Add ∇V = W₁ᵀσ′(s₁) ⋯ Wₗᵀσ′(sₗ)·headᵀ, where sᵢ is the pre-activation of layer i."""
        layers, (head, _) = self._folded(network)
        kind = network.activation
        sums = write_hidden(law, law.shift(law.row, -self.center), layers, kind)
        backward = [weight.T for weight, _ in layers]
        backward[0] = mix @ backward[0][: mix.shape[1]]
        backward[-1] = backward[-1] * head
        return write_pull_back(law, sums, backward, kind)


class MLPFeedback(MLP):
    def write_readout(self, law: Law, network: Perceptron, mix: Array) -> int:
        layers, (head, bias) = self._folded(network)
        kind = network.activation
        sums = write_hidden(law, law.shift(law.row, -self.center), layers, kind)
        return law.linear(law.add("activation", sums[-1], kind=kind), mix @ head, mix @ bias)


class MLPKind(ArchitectureKind):
    name = "mlp"
    needs_problem = False
    precedence = 0
    max_learning_rate = 5e-3

    def prepare(self, samples: Samples, system: System | None) -> Samples:
        return samples._replace(has_grad=None).map(_rounded)._replace(has_grad=samples.has_grad)

    def label_faults(self, samples: Samples, system: System | None, target: Target) -> list[str]:
        faults = mismatches(samples, system, target)
        # This kind may get X in other coordinates, and so cannot wrap the angles itself.
        if (
            system is not None
            and (np.abs(system.set_point.canonical(samples.X) - samples.X) > 1).mean() > 0.01
        ):
            faults.append(
                'architecture="mlp" predicts with each angle within π of the equilibrium, and X '
                "has angles outside that range. Wrap them before fitting."
            )
        return faults

    def design(
        self,
        samples: Samples,
        system: System | None,
        target: Target,
        blueprint: Blueprint,
        rng: np.random.Generator,
    ) -> tuple[MLP, Perceptron]:
        X, y, grad, *_ = samples
        center, label_center = X.mean(axis=0), y.mean(axis=0)
        spread = np.where(np.ptp(X, axis=0) > 0, root_mean_square(X - center, 0), 1.0)
        # The labels are scaled so that a constant prediction has unit loss.
        size = np.mean(((y - label_center) ** 2).sum(axis=1))
        if grad is not None:
            size += blueprint.gradient_fraction * (np.mean((grad**2).sum(axis=(1, 2))) - size)
        label_scale = float(np.sqrt(size)) or 1.0

        def uniform(*shape: int, fan_in: int) -> Array:
            return rng.uniform(-1, 1, shape) / np.sqrt(fan_in)

        widths, n_outputs = blueprint.widths, y.shape[1]
        network = Perceptron(
            layers=[
                (uniform(width, fan_in, fan_in=fan_in), uniform(width, fan_in=fan_in))
                for fan_in, width in zip([X.shape[1], *widths], widths)
            ],
            head=uniform(n_outputs, widths[-1], fan_in=widths[-1]),
            activation=blueprint.activation,
            bias=np.zeros(n_outputs),
            gain=root_mean_square(y - label_center, 0) / label_scale,
            input_rate=1 / spread[: system.n_states if system else None],
        )
        variant = {"value": MLPValue, "control": MLPFeedback}[target.name]
        architecture = variant(
            center=center, spread=spread, label_center=label_center, label_scale=label_scale
        )
        return architecture, network


KIND = MLPKind()


def _rounded(values: Array) -> Array:
    """Round to float32 where the error is negligible, so both precisions give the same model."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32).astype(np.float64)
    harmless = np.abs(single - values).max(axis=0) <= 1e-5 * np.ptp(values, axis=0)
    return np.where(harmless, single, values)
