"""The dynamics of a torch module, with derivatives from autograd."""

from dataclasses import dataclass, field

import numpy as np

from ..._graph.symbols import Untraceable
from ..._system.dynamics import Dynamics
from ..._utils import Array, row_slices
from .torch_module import ModuleRate

# Rows that go through the module at once, which bounds what autograd keeps.
_MOST_ROWS = 2**12


@dataclass(frozen=True, eq=False)
class ModuleDynamics(Dynamics):
    """The `plain` dynamics of a module, with autograd's derivatives."""

    plain: Dynamics
    module: ModuleRate
    #: The last rows and their Jacobian, whose two parts are asked for in turn.
    latest: list[tuple[Array, Array]] = field(default_factory=list)

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.plain.is_affine

    @property
    def is_exact(self) -> bool:
        return True

    def inside_limits(self, U: Array) -> Array:
        return self.plain.inside_limits(U)

    def rates(self, X: Array, U: Array) -> Array:
        return self.plain.rates(X, U)

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., : U.shape[1]].copy()

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., U.shape[1] :].copy()

    def curvature(self, X: Array, U: Array, costate: Array) -> Array:
        rows, m, n = np.hstack([self.inside_limits(U), X]), U.shape[1], len(self.steps.first)
        result = np.empty((len(X), m + n, m + n))
        for run in row_slices(len(X), m + n, _MOST_ROWS):
            result[run] = self.module.curvature(rows[run], m, n, costate[run])
        return result

    def _jacobian(self, X: Array, U: Array) -> Array:
        if object in (X.dtype, U.dtype):
            raise Untraceable("a torch module has no graph")
        rows, m, n = np.hstack([self.inside_limits(U), X]), U.shape[1], len(self.steps.first)
        for known, jacobian in self.latest[:1]:
            if np.array_equal(known, rows):
                return jacobian
        jacobian = np.empty((len(X), n, m + n))
        for run in row_slices(len(X), n, _MOST_ROWS):
            jacobian[run] = self.module.jacobian(rows[run], m, n)
        self.latest[:] = [(rows, jacobian)]
        return jacobian
