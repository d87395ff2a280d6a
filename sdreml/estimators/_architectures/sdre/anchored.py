"""``architecture="sdre"``: the network outputs K or Π, anchored at LQR.

    M(x) = M(xₑ) + (linear start)·φ(x) + N(φ(x)) − N(φ(xₑ)),    φ(xₑ) = 0

M is Π for a value model, with V = eᵀΠe, and K for a feedback model, with u = uₑ − Ke.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ...._utils.linalg import matvec
from ...._utils.resources import row_slices
from ...._utils.validation import Array
from ....problems import ControlProblem
from ....runtime._law import Law
from ..._labels.samples import Samples, root_mean_square
from .._network import MatrixNetwork, as_array, as_tensor
from .features import Features
from .linear_start import fit_linear_start

# Π has many more entries than K, so a value model trains only the leading part of its skip.
_MOST_SKIPPED_FOR_VALUE = 32


@dataclass(frozen=True)
class AnchoredArchitecture:
    problem: ControlProblem
    is_value: bool
    features: Features
    whitening: Array
    slopes: Array
    input_weights: Array
    # The network's matrix N stands for the change (left)ᵀ·N·(right) in M.
    left: Array
    right: Array
    # Turn residual labels into targets of unit size; see MatrixNetwork.
    gains: Array
    metric: Array | None

    @classmethod
    def design(
        cls,
        samples: Samples,
        problem: ControlProblem,
        reads: str,
        is_value: bool,
        widths: list[int],
        activation: str,
        rng: np.random.Generator,
    ) -> tuple[AnchoredArchitecture, MatrixNetwork]:
        samples = samples.take(rng.permutation(len(samples.X)))
        start = fit_linear_start(problem, samples.X, reads, is_value)
        samples = samples.take(np.arange(min(len(samples.X), 4000)))
        spread = np.maximum(root_mean_square(samples.X - problem._state, 0), 1e-3 * problem._scale)
        if is_value:
            # Π changes mostly along its own leading axes, and Adam takes each entry separately.
            axes = np.linalg.eigh(problem._lqr_P * np.outer(spread, spread))[1]
            left = right = axes.T / spread
        else:
            left, right = (
                np.diag(root_mean_square(samples.y - problem._control, 0)),
                np.diag(1 / spread),
            )
        slopes = np.linalg.inv(left).T @ start.slopes @ np.linalg.inv(right)
        weights = start.input_weights(slopes)
        self = cls(
            *(problem, is_value, start.features, start.whitening, start.slopes, weights),
            *(left, right, np.ones(2), np.eye(len(left)) if is_value else None),
        )
        self, entry_scale = self._scaled_to(samples, slopes)

        def normal(deviation: float, *shape: int) -> Array:
            return rng.normal(0, deviation, shape)

        # The variances of the inputs sum to one, so the first layer needs no fan-in factor.
        layers = [(normal(0.8, widths[0], weights.shape[1]), normal(0.5, widths[0]))]
        layers += [
            (normal(np.sqrt(2 / a), b, a), normal(0.1, b)) for a, b in zip(widths, widths[1:])
        ]
        n_outputs = len(left) * (len(left) + 1) // 2 if is_value else entry_scale.size
        n_skipped = min(weights.shape[1], _MOST_SKIPPED_FOR_VALUE) if is_value else weights.shape[1]
        network = MatrixNetwork(
            layers=layers,
            head=np.zeros((n_outputs, widths[-1] + n_skipped)),
            activation=activation,
            anchor=-start.mean @ weights,
            entry_scale=0.3 * entry_scale,
            gains=self.gains,
            metric=self.metric,
        )
        return self, network

    def _scaled_to(self, samples: Samples, slopes: Array) -> tuple[AnchoredArchitecture, Array]:
        """Choose the scales from the residual labels; also return the size of each entry of N."""
        _, y, grad = self.encode(samples)
        metric = self.metric
        if grad is None:
            # y alone cannot tell the entries apart, so take their proportions from the slopes.
            sizes = np.sqrt((slopes**2).sum(axis=0)) if slopes.any() else np.ones(slopes.shape[1:])
            sizes *= np.sqrt(np.mean((y**2).sum(axis=1)) / (sizes**2).sum())
        elif self.is_value:
            rows = np.sqrt(np.mean(grad[:, 0] ** 2, axis=0))
            sizes = np.sqrt(np.outer(rows, rows) * (rows**2).sum()) / (rows.sum() or 1.0)
            # The control can be a small difference of large components, so it is weighed too.
            reach = self.left @ self.problem._terms["B"](self.problem._state[None])[0]
            reach = reach / root_mean_square(grad[:, 0] @ reach, 0) / np.sqrt(reach.shape[1])
            metric = np.hstack([np.eye(len(rows)), reach * np.linalg.norm(rows)])
            grad = grad @ metric
        else:
            sizes = np.sqrt(np.mean(grad**2, axis=0))
        targets = y, y if grad is None else grad
        gains = np.array([1 / root_mean_square(part) / np.sqrt(part[0].size) for part in targets])
        sizes = np.hypot(sizes, 0.05 * np.sqrt(np.mean(sizes**2)))
        return replace(self, gains=gains, metric=metric), sizes

    @property
    def is_linear(self) -> bool:
        return not len(self.slopes)

    @property
    def _lqr(self) -> Array:
        return self.problem._lqr_P if self.is_value else self.problem._lqr_gain

    def _start(self, X: Array) -> tuple[Array, Array]:
        """Return the network's inputs, and M as LQR and the linear start give it."""
        components = self.features(self.problem, X) @ self.whitening
        return components @ self.input_weights, self._lqr + np.tensordot(components, self.slopes, 1)

    def _labels(self, M: Array, X: Array) -> tuple[Array, Array]:
        offset = X - self.problem._state
        product = matvec(M, offset)
        if self.is_value:
            return (product * offset).sum(axis=1, keepdims=True), 2 * product[:, None]
        return self.problem._control - product, -M

    def encode(self, samples: Samples) -> tuple[dict[str, Array], Array, Array | None]:
        """Return the network's inputs, and as its targets what the start leaves of the labels."""
        X, y, grad, _ = samples
        inputs, y = np.empty((len(X), self.input_weights.shape[1])), y.copy()
        grad = None if grad is None else grad.copy()
        for rows in row_slices(len(X), self.problem.n_states**2):
            inputs[rows], M = self._start(X[rows])
            known_y, known_grad = self._labels(M, X[rows])
            y[rows] -= known_y
            if grad is not None:
                grad[rows] -= known_grad
        undo = np.linalg.inv(self.right)
        if self.metric is not None:
            grad = None if grad is None else grad @ (undo @ self.metric * self.gains[1] / 2)
        else:
            y /= -np.diag(self.left)
            grad = (
                None
                if grad is None
                else grad @ undo * (-self.gains[1] / np.diag(self.left))[:, None]
            )
        offset = (X - self.problem._state) @ self.right.T
        return {"inputs": inputs, "offset": offset}, self.gains[0] * y, grad

    def predict(self, network: Any, X: Array, with_gradient: bool) -> tuple[Array, Array | None]:
        inputs, M = self._start(X)
        change = as_array(network.matrices(as_tensor(inputs, torch.float64)).permute(2, 0, 1))
        return self._labels(M + self.left.T @ np.ascontiguousarray(change) @ self.right, X)

    def write_law(self, law: Law, network: Any, frame: Any, left: Array | None) -> int:
        """Add the steps for u, or for left·2Πe when `left` is given."""
        factor = -np.eye(law.n_controls) if left is None else 2 * left
        offset = law.shift(law.input("x"), -self.problem._state)
        if self.is_linear:
            step = law.linear(offset, factor @ self._lqr)
        else:
            step = law.add("matvec", self._write_matrix(law, network, factor), offset)
        return law.shift(step, self.problem._control) if left is None else step

    def _write_matrix(self, law: Law, network: Any, factor: Array) -> int:
        """Add the steps for factor·M, with every constant folded into the weights."""
        head = self.left.T @ as_array(network.expand(network.head).permute(2, 0, 1)) @ self.right
        head, slopes = ((factor @ part).reshape(len(part), -1) for part in (head, self.slopes))
        width, layers = len(head) - network.n_skipped, network.layers()
        slopes += self.input_weights[:, : network.n_skipped] @ head[width:]
        (weight, bias), anchor = layers[0], network.anchor
        first = self.input_weights @ weight.T

        source = self.features.write_law(law)
        if len(self.whitening) > 1.5 * len(slopes):
            source = law.linear(source, self.whitening.T)
        else:
            first, slopes = self.whitening @ first, self.whitening @ slopes
        step = source
        for layer in [(first.T, bias + weight @ as_array(anchor)), *layers[1:]]:
            step = law.add("activation", law.linear(step, *layer), kind=network.activation)
        # Subtracting before the last product keeps its rounding proportional to the change.
        step = law.add("concat", law.shift(step, -as_array(network.hidden(anchor))), source)
        return law.linear(step, np.vstack([head[:width], slopes]).T, (factor @ self._lqr).ravel())
