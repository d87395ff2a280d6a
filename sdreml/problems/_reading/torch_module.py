"""A ``torch.nn.Module`` as a rate function. A user who passes one has already imported torch."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._utils import Array
from ..._utils.deadline import tick
from .signatures import Call
from .torch_copy import ModuleCopy


def is_module(rate: object) -> bool:
    return "torch" in sys.modules and isinstance(rate, sys.modules["torch"].nn.Module)


class ModuleRate:
    """A module as a function of NumPy arrays (x, u) or (x, u, p), single or batched."""

    def __init__(
        self,
        module: ModuleCopy,
        call: Call,
        period: float | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        self._module, self._call, self._period, self._angles = module, call, period, list(angles)

    def as_step(self, period: float, angles: Sequence[int]) -> "ModuleRate":
        """Return the rate (x⁺ − x)/period of a module that gives x⁺."""
        return ModuleRate(self._module, self._call, period, angles)

    @property
    def _torch(self) -> Any:
        return sys.modules["torch"]

    def __call__(self, x: Array, u: Array, *p: Array) -> Array:
        tensors = [self._torch.from_numpy(np.array(part, float, ndmin=2)) for part in (x, u, *p)]
        with self._torch.no_grad():
            return self._forward(*tensors).detach().numpy().reshape(*np.shape(x)[:-1], -1)

    def jacobian(self, m: int, n: int, rows: Array) -> Array:
        """Return ∂ẋ/∂(u, x) at rows (u, x, p), by one backward pass over n copies of each."""
        with self._torch.enable_grad():
            w, rates = self._on_copies(rows, m, n, n_copies=n)
            return self._gradient(rates.diagonal(dim1=1, dim2=2), w)[..., : m + n].numpy()

    def curvature(self, m: int, n: int, rows: Array, costate: Array) -> Array:
        with self._torch.enable_grad():
            w, rates = self._on_copies(rows, m, n, n_copies=m + n)
            weighted = rates * self._torch.from_numpy(costate.copy())[:, None]
            gradient = self._gradient(weighted, w, create_graph=True)
            return self._gradient(gradient.diagonal(dim1=1, dim2=2), w)[..., : m + n].numpy()

    def _on_copies(self, rows: Array, m: int, n: int, n_copies: int) -> tuple[Any, Any]:
        tick()
        w = self._torch.from_numpy(rows[:, None].repeat(n_copies, axis=1)).requires_grad_()
        u, x, p = w.flatten(end_dim=1).tensor_split([m, m + n], dim=1)
        rates = self._forward(x, u, p) if p.shape[1] else self._forward(x, u)
        return w, rates.reshape(len(rows), n_copies, n)

    def _gradient(self, terms: Any, w: Any, create_graph: bool = False) -> Any:
        if not terms.requires_grad:
            return self._torch.zeros_like(w)
        options = {"create_graph": create_graph, "materialize_grads": True}
        return self._torch.autograd.grad(terms.sum(), w, **options)[0]

    def _forward(self, *parts: Any) -> Any:
        x = parts[0]
        value = self._call.apply(self._module, parts, join=self._torch.hstack)
        if self._period is None or value.numel() != x.numel():
            return value  # the caller reports a result of the wrong size
        change = value.reshape(x.shape) - x
        # The model may already have wrapped its angles, so remove whole turns from the change.
        turns = self._torch.zeros_like(x)
        turns[:, self._angles] = (change.detach()[:, self._angles] / (2 * np.pi) + 0.5).floor()
        return (change - 2 * np.pi * turns) / self._period
