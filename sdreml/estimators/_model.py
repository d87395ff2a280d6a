"""A trained network with its architecture and system, which predicts and writes the control law."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from .._system import System
from .._utils import Array, row_slices
from ..runtime._context import end_law
from ..runtime._law import Law
from ..runtime._output_stage import OutputStage
from ._architectures._interface import Architecture
from ._architectures._network import Network
from ._labels.consistency import warn_if_far_outside
from ._targets import Target

# The maximum number of entries in a block of predictions, and the minimum assumed per row.
_BLOCK_SIZE, _MIN_ROW_SIZE = 2**19, 512


class Structure(NamedTuple):
    """The settings that a warm start cannot change."""

    architecture: str
    features: str
    n_layers: int
    width: int
    activation: str


class Shapes(NamedTuple):
    """The shapes of one row of y and of grad_y, as the user gave them."""

    y: tuple[int, ...]
    gradient: tuple[int, ...]

    @property
    def n_outputs(self) -> int:
        return int(np.prod(self.y))


@dataclass(frozen=True)
class Model:
    """A fitted model. Its methods take validated float64 states, of shape (N, n)."""

    architecture: Architecture
    network: Network
    system: System | None
    target: Target
    shapes: Shapes
    structure: Structure
    #: The seed of the validation split, so that a warm start holds out the same rows.
    split_seed: int

    def outputs(self, X: Array) -> Array:
        """Return y, of shape (N, k)."""
        return self._in_blocks(self.architecture.outputs, X)

    def gradients(self, X: Array) -> Array:
        """Return grad_y, of shape (N, k, n)."""
        return self._in_blocks(self.architecture.gradients, X)

    def controls(self, X: Array) -> Array:
        """Return u within its limits, of shape (N, m)."""
        return self.controls_from(X, y=lambda: self.outputs(X), grad=lambda: self.gradients(X))

    def controls_from(self, X: Array, y: Callable[[], Array], grad: Callable[[], Array]) -> Array:
        """Return the u that follows from these values or gradients, within its limits."""
        requested = self.target.control(self.system, X, y=y, grad=grad)
        return requested if self.system is None else OutputStage.of(self.system)(X, requested)

    def warn_if_far_outside(self, X: Array) -> None:
        if self.system is not None:
            warn_if_far_outside(self.system.set_point.canonical(X), self.system)

    def write_law(self, n_columns: int, system: System | None) -> Law:
        """Return the control law, with the B, R and limits of `system`."""
        law = self.target.write_law(self, system, n_columns, self.shapes.n_outputs)
        end_law(law, system)
        return law.pruned()

    def write_readout(self, law: Law, mix: Array) -> int:
        with self._precise_network() as network:
            return self.architecture.write_readout(law, network, mix)

    def _in_blocks(self, predict: Callable[[Network, Array], Array], X: Array) -> Array:
        blocks = row_slices(len(X), max(X.shape[1] ** 2, _MIN_ROW_SIZE), _BLOCK_SIZE)
        X = X if self.system is None else self.system.set_point.canonical(X)
        with self._precise_network() as network:
            return np.concatenate([predict(network, X[rows]) for rows in blocks])

    @contextmanager
    def _precise_network(self) -> Iterator[Network]:
        """Yield a float64 copy, so that a row's result does not depend on the rest of its batch."""
        with torch.inference_mode(False), torch.no_grad():
            # Move to the CPU first, since some devices have no float64.
            yield copy.deepcopy(self.network).cpu().double().requires_grad_(False)
