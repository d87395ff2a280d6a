"""Sampled dynamics and cost as rates: the change and cost of a sample, divided by its period."""

from dataclasses import dataclass

import numpy as np

from ..._utils import Array
from ..cost import Cost
from ..dynamics import Dynamics
from .flow import Flow


@dataclass(frozen=True, eq=False)
class SampledDynamics(Dynamics):
    flow: Flow

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.flow.plant.dynamics.is_affine

    @property
    def is_exact(self) -> bool:
        return self.flow.plant.dynamics.is_exact

    def rates(self, X: Array, U: Array) -> Array:
        return self.flow.sample(X, U).change / self.flow.sampling.period

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., : U.shape[1]]

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., U.shape[1] :]

    def hamiltonian_hessian(self, cost: Cost, X: Array, U: Array, costate: Array) -> Array:
        """Return the Hessian in one adjoint pass. `cost` must belong to the same flow."""
        return self.flow.hessian(X, U, costate) / self.flow.sampling.period

    def _jacobian(self, X: Array, U: Array) -> Array:
        jacobian = self.flow.sample(X, U, with_derivatives=True).jacobian
        assert jacobian is not None
        return jacobian / self.flow.sampling.period


@dataclass(frozen=True, eq=False)
class SampledCost(Cost):
    flow: Flow

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        """Whether the plant's cost is quadratic. Sampling adds no steep terms."""
        return self.flow.plant.running_cost.is_quadratic

    def __call__(self, X: Array, U: Array) -> Array:
        return self.flow.cost(X, U) / self.flow.sampling.period

    def gradient(self, X: Array, U: Array) -> Array:
        return self.flow.cost_gradient(X, U) / self.flow.sampling.period

    def hessian(self, X: Array, U: Array) -> Array:
        return self.flow.hessian(X, U, np.zeros_like(X)) / self.flow.sampling.period

    def convex_hessian(self, X: Array, U: Array) -> Array:
        return self.flow.convex_hessian(X, U) / self.flow.sampling.period
