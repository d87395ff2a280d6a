"""The base of both variants: a matrix M(x) that equals LQR's at the equilibrium.

    c    = φ(x)·whitening                       components of the features; zero at xₑ
    M(x) = M(xₑ) + Σᵢ cᵢ·slopesᵢ                the linear part, which is not trained
           + leftᵀ·(N(c) − N(0))·right          the network's correction

M is Π in value.py, and K in gain.py.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...._system import System
from ...._utils import Array, row_slices
from ....runtime._context import write_offset
from ....runtime._law import Law
from ..._labels.samples import Samples, root_mean_square
from .._interface import Architecture, Blueprint, Encoded
from .._network import Layer, Network, as_array, as_tensor, initial_layers, write_hidden
from .features import Features
from .linear_part import fit_linear_part

# The number of rows used to estimate the scales. More would only cost time.
_MAX_DESIGN_ROWS = 4000
# The minimum spread of a state, in half-widths of the domain, so that a constant state has a scale.
_MIN_SPREAD = 1e-3
# A unit output of the network changes an entry by this fraction of its expected size. A larger
# value learns faster, but gives a noisier result.
_OUTPUT_FRACTION = 0.3
# An entry that seems constant may still vary by this fraction of the typical entry's size.
_MIN_ENTRY_SIZE = 0.05
# The relative rounding error of labels that have been stored in float32.
_ROUNDING = 3e-7
# Whitening is a separate step of the law if it reduces the number of features by over this factor.
_MIN_REDUCTION = 1.5


class MatrixNetwork(Network):
    """Outputs N(c) − N(0). N is a perceptron with a skip connection from its leading inputs."""

    #: The inputs at the equilibrium. They are not zero, since the inputs are centred on their mean.
    anchor: Tensor
    entry_scale: Tensor
    #: Scale y and grad_y to unit size.
    gains: Tensor

    def __init__(
        self,
        *,
        layers: list[Layer],
        head: Array,
        activation: str,
        anchor: Array,
        entry_scale: Array,
        gains: Array,
    ) -> None:
        super().__init__(layers, head, activation)
        self.register_buffer("anchor", as_tensor(anchor))
        self.register_buffer("entry_scale", as_tensor(entry_scale))
        self.register_buffer("gains", as_tensor(gains))

    @property
    def n_skipped(self) -> int:
        return self.head.shape[1] - len(self.biases[-1])

    def expand(self, packed: Tensor) -> Tensor:
        """Reshape the head's outputs into matrices, (rows, n, N). Samples last is fastest."""
        return packed.view(*self.entry_scale.shape, -1) * self.entry_scale[..., None]

    def matrices(self, inputs: Tensor) -> Tensor:
        # Evaluate the equilibrium in the same batch, as the first row.
        inputs = torch.cat([self.anchor[None], self.anchor + inputs])
        top = torch.cat([self.hidden(inputs), inputs[:, : self.n_skipped]], dim=1)
        return self.expand(self.head @ (top[1:] - top[:1]).T)


class Labels(NamedTuple):
    y: Array
    grad: Array


@dataclass(frozen=True)
class Anchored(Architecture[MatrixNetwork]):
    system: System
    features: Features
    whitening: Array
    slopes: Array
    # Transforms the components into the network's inputs, each scaled by its importance.
    input_weights: Array
    left: Array
    right: Array
    # Scale the residuals of y and of grad_y, after subtracting the linear part, to unit size.
    gains: Array

    @staticmethod
    @abstractmethod
    def matrix_from(P: Array, K: Array) -> Array:
        """Return M, from a Riccati solution and its gain."""

    @staticmethod
    @abstractmethod
    def _sides(system: System, samples: Samples, spread: Array) -> tuple[Array, Array]:
        """Return `left` and `right`, which give the entries of N comparable scales."""

    @property
    @abstractmethod
    def _equilibrium_matrix(self) -> Array:
        """M(xₑ)."""

    @abstractmethod
    def _labels(self, M: Array, X: Array) -> Labels:
        """Return the y and the frozen grad_y that follow from the matrices M."""

    @abstractmethod
    def _scale_y(self, residual: Array) -> Array:
        """Turn a residual of y into the network's target."""

    @abstractmethod
    def _scale_grad(self, residual: Array) -> Array:
        """Turn a residual of grad_y into the network's target."""

    @abstractmethod
    def _sized_by(self, grad: Array) -> tuple[Self, Array, Array]:
        """Return the adapted architecture, the expected size of each entry of N, and its `grad`."""

    @abstractmethod
    def new_network(
        self, layers: list[Layer], activation: str, anchor: Array, entry_scale: Array
    ) -> MatrixNetwork:
        """Return a network whose head is zero, so that training begins from the linear part."""

    @classmethod
    def design(
        cls, samples: Samples, system: System, blueprint: Blueprint, rng: np.random.Generator
    ) -> tuple[Self, MatrixNetwork]:
        samples = samples.take(rng.permutation(len(samples.X)))
        linear = fit_linear_part(system, samples.X, blueprint.features, cls.matrix_from)

        samples = samples.take(np.arange(min(len(samples.X), _MAX_DESIGN_ROWS)))
        spread = root_mean_square(system.set_point.offset(samples.X), 0)
        spread = np.maximum(spread, _MIN_SPREAD * system.domain.scale)
        left, right = cls._sides(system, samples, spread)
        scaled_slopes = np.linalg.inv(left).T @ linear.slopes @ np.linalg.inv(right)
        input_weights = linear.input_weights(scaled_slopes)
        unscaled = cls(
            system=system,
            features=linear.features,
            whitening=linear.whitening,
            slopes=linear.slopes,
            input_weights=input_weights,
            left=left,
            right=right,
            gains=np.ones(2),
        )
        return unscaled.scaled_to(
            samples,
            scaled_slopes,
            layers=initial_layers(input_weights.shape[1], blueprint.widths, rng),
            activation=blueprint.activation,
            anchor=-linear.mean @ input_weights,
        )

    def scaled_to(
        self,
        samples: Samples,
        scaled_slopes: Array,
        *,
        layers: list[Layer],
        activation: str,
        anchor: Array,
    ) -> tuple[Self, MatrixNetwork]:
        """Choose the gains, and the size of each entry of N, from the linear part's residuals."""
        _, y, grad = self.encode(samples)
        whole = self._scale_y(samples.y - self._labels(0 * self._equilibrium_matrix, samples.X).y)
        y = unless_rounding(y, whole)
        if grad is not None and samples.grad is not None:
            grad = unless_rounding(grad, self._scale_grad(samples.grad))
        if grad is None:
            architecture, sizes, grad = self, _sizes_from_slopes(scaled_slopes, y), y
        else:
            architecture, sizes, grad = self._sized_by(grad)
        # If the linear part fits one kind of label exactly, use the scale of the other kind for it.
        parts = (y if y.any() else grad), (grad if grad.any() else y)
        gains = [1 / root_mean_square(part) / np.sqrt(part[0].size) for part in parts]
        sizes = np.hypot(sizes, _MIN_ENTRY_SIZE * np.sqrt(np.mean(sizes**2)))
        architecture = replace(architecture, gains=np.array(gains))
        network = architecture.new_network(layers, activation, anchor, _OUTPUT_FRACTION * sizes)
        return architecture, network

    @property
    def is_exact(self) -> bool:
        """Whether the coefficients are constant, so that M is LQR's everywhere."""
        return not len(self.slopes)

    def encode(self, samples: Samples) -> Encoded:
        """Encode the samples. The targets are the labels minus the linear part's prediction."""
        X, y = samples.X, samples.y.copy()
        grad = None if samples.grad is None else samples.grad.copy()
        inputs = np.empty((len(X), self.input_weights.shape[1]))
        for rows in row_slices(len(X), self.system.n_states**2):
            inputs[rows], M = self._linear_part(X[rows])
            explained = self._labels(M, X[rows])
            y[rows] -= explained.y
            if grad is not None:
                grad[rows] -= explained.grad
        return Encoded(
            inputs={"inputs": inputs, "offset": self.system.set_point.offset(X) @ self.right.T},
            y=self._scale_y(y),
            grad=None if grad is None else self._scale_grad(grad),
        )

    def outputs(self, network: MatrixNetwork, X: Array) -> Array:
        return self._labels(self._matrices(network, X), X).y

    def gradients(self, network: MatrixNetwork, X: Array) -> Array:
        return self._labels(self._matrices(network, X), X).grad

    def _linear_part(self, X: Array) -> tuple[Array, Array]:
        """Return the network's inputs, and the linear part of M, including M(xₑ)."""
        components = self.features(self.system, X) @ self.whitening
        M = self._equilibrium_matrix + np.tensordot(components, self.slopes, 1)
        return components @ self.input_weights, M

    def _matrices(self, network: MatrixNetwork, X: Array) -> Array:
        inputs, M = self._linear_part(X)
        N = as_array(network.matrices(as_tensor(inputs, torch.float64)).permute(2, 0, 1))
        return M + self.left.T @ np.ascontiguousarray(N) @ self.right

    def _write_product(self, law: Law, network: MatrixNetwork, factor: Array) -> int:
        """Add the steps for factor·M(x)·e."""
        offset = write_offset(law, self.system)
        if self.is_exact:
            return law.linear(offset, factor @ self._equilibrium_matrix)
        return law.add("matvec", self._write_matrix(law, network, factor), offset)

    def _write_matrix(self, law: Law, network: MatrixNetwork, factor: Array) -> int:
        """Add the steps for factor·M(x), with every constant folded into the weights."""
        # The flattened derivative of factor·M by each hidden unit, skipped input and component.
        head = self.left.T @ as_array(network.expand(network.head).permute(2, 0, 1)) @ self.right
        head = (factor @ head).reshape(len(head), -1)
        by_hidden, by_skipped = np.split(head, [len(head) - network.n_skipped])
        by_component = (factor @ self.slopes).reshape(len(self.slopes), -1)
        by_component += self.input_weights[:, : network.n_skipped] @ by_skipped

        (weight, bias), *later_layers = network.layers()
        first_weight = self.input_weights @ weight.T
        first_bias = bias + weight @ as_array(network.anchor)
        source = self.features.write_law(law)
        if len(self.whitening) > _MIN_REDUCTION * len(by_component):
            source, by_source = law.linear(source, self.whitening.T), by_component
        else:
            first_weight, by_source = self.whitening @ first_weight, self.whitening @ by_component

        layers = [(first_weight.T, first_bias), *later_layers]
        sums = write_hidden(law, source, layers, network.activation)
        hidden = law.add("activation", sums[-1], kind=network.activation)
        # Subtracting before the last product keeps its rounding proportional to the change.
        change = law.shift(hidden, -as_array(network.hidden(network.anchor)))
        return law.linear(
            law.add("concat", change, source),
            weight=np.vstack([by_hidden, by_source]).T,
            bias=(factor @ self._equilibrium_matrix).ravel(),
        )


def unless_rounding(residual: Array, whole: Array) -> Array:
    """Return `residual`, or zeros if it is within the rounding error of the labels `whole`."""
    return residual * (np.linalg.norm(residual) > _ROUNDING * np.linalg.norm(whole))


def _sizes_from_slopes(slopes: Array, y: Array) -> Array:
    """Estimate the sizes of the entries. y gives only their total; `slopes` give the ratios."""
    sizes = np.sqrt((slopes**2).sum(axis=0)) if slopes.any() else np.ones(slopes.shape[1:])
    return sizes * np.sqrt(np.mean((y**2).sum(axis=1)) / (sizes**2).sum())
