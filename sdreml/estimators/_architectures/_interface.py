"""The interface of an architecture. Fitting, predicting and exporting use nothing else."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ..._system import System
from ..._utils import Array
from ...runtime._law import Law
from .._labels.samples import Samples
from .._targets import Target
from ._network import Network

NetworkT = TypeVar("NetworkT", bound=Network)


class Blueprint(NamedTuple):
    """The user's settings for a new network."""

    widths: list[int]
    activation: str
    features: str
    #: mu_gradient / (mu_value + mu_gradient)
    gradient_fraction: float


class Encoded(NamedTuple):
    """Samples in the network's units: the arguments of `forward`, and what it should return."""

    inputs: dict[str, Array]
    y: Array
    grad: Array | None


class Architecture(ABC, Generic[NetworkT]):
    """The fixed scaling and structure around a network, for one target.

    It is immutable. The network is an argument of its methods, since training changes the network,
    and predictions use a float64 copy of it.
    """

    @abstractmethod
    def encode(self, samples: Samples) -> Encoded:
        """Return the network's inputs and targets, the latter of about unit size."""

    @abstractmethod
    def outputs(self, network: NetworkT, X: Array) -> Array:
        """Return y in the user's units, of shape (N, k)."""

    @abstractmethod
    def gradients(self, network: NetworkT, X: Array) -> Array:
        """Return grad_y in the user's units, of shape (N, k, n)."""

    @abstractmethod
    def write_readout(self, law: Law, network: NetworkT, mix: Array) -> int:
        """Add the steps for mix·∇V to a value's law, or mix·u to a feedback's; return the last."""

    @property
    def is_exact(self) -> bool:
        """Whether the network has nothing to learn, so that one epoch is enough."""
        return False

    def after_affine(self, matrix: Array, offset: Array) -> Architecture[NetworkT]:
        """Return this architecture composed with the affine function x ↦ matrix·x + offset.

        Only a kind that does not learn in the problem's coordinates has to implement it.
        """
        raise NotImplementedError


class ArchitectureKind(ABC):
    """One value of ``architecture=``: how to choose, check and design it, for either target."""

    name: ClassVar[str]
    #: Whether it is built on the problem, and so takes states in the problem's coordinates.
    needs_problem: ClassVar[bool]
    #: ``"auto"`` takes the kind of highest precedence that suits the labels.
    precedence: ClassVar[int]
    #: Adam's default maximum learning rate.
    max_learning_rate: ClassVar[float]
    #: Adam's default number of steps, for a thousand samples.
    n_steps: ClassVar[int] = 3000
    #: Adam's largest default batch size. Large batches cost less per row.
    max_batch_size: ClassVar[int] = 128
    #: The number of consecutive rows that are strongly correlated, and so are held out together.
    rows_per_group: ClassVar[int] = 1
    #: Further arguments of the criterion.
    criterion_options: ClassVar[Mapping[str, float]] = {}

    def suits(self, samples: Samples, system: System, target: Target) -> bool:
        """Return whether ``"auto"`` may choose this kind for these labels."""
        return True

    def choose_features(self, system: System | None, asked: str) -> str:
        """Return the features that the network uses, given the user's ``features``."""
        return "state"

    def shuffled_rows(self, count: int, rng: np.random.Generator) -> Array:
        """Return a random order of the rows in which each group stays together."""
        size = self.rows_per_group if count >= 10 * self.rows_per_group else 1
        groups = rng.permutation(math.ceil(count / size))
        rows = (size * groups[:, None] + np.arange(size)).ravel()
        return rows[rows < count]

    def prepare(self, samples: Samples, system: System | None) -> Samples:
        """Preprocess the samples, before the validation split and training."""
        X = samples.X if system is None else system.set_point.canonical(samples.X)
        return samples._replace(X=X)

    @abstractmethod
    def label_faults(self, samples: Samples, system: System | None, target: Target) -> list[str]:
        """Return a message for each sign that the labels do not suit this kind."""

    @abstractmethod
    def design(
        self,
        samples: Samples,
        system: System | None,
        target: Target,
        blueprint: Blueprint,
        rng: np.random.Generator,
    ) -> tuple[Architecture, Network]:
        """Return an architecture scaled to the training samples, and its untrained network."""
