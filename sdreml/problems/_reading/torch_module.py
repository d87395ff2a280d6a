"""A ``torch.nn.Module`` as a rate. torch is loaded already if a user has one to pass."""

import copy
import sys
from typing import Any, Self

import cloudpickle
import numpy as np

from ..._utils import Array
from ..._utils.deadline import tick
from .signatures import Call, signature_of


def is_module(rate: object) -> bool:
    return "torch" in sys.modules and isinstance(rate, sys.modules["torch"].nn.Module)


class ModuleCopy:
    """A float64 copy of a module, in evaluation mode."""

    def __init__(self, module: Any) -> None:
        self.signature = signature_of(module.forward)
        self._module = copy.deepcopy(module).cpu().double().eval().requires_grad_(False)
        for part in self._module.modules():
            # Tensors that are neither parameters nor buffers are left behind by double().
            for name, value in vars(part).items():
                if isinstance(value, sys.modules["torch"].Tensor) and value.is_floating_point():
                    vars(part)[name] = value.detach().cpu().double()

    def __call__(self, *tensors: Any, **named: Any) -> Any:
        return self._module(*tensors, **named)

    def __getstate__(self) -> bytes:
        # Plain pickle cannot carry a class that was defined in a notebook.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class ModuleRate:
    """A module as a function of NumPy arrays (x, u) or (x, u, p): single, or stacks."""

    def __init__(self, module: ModuleCopy, call: Call) -> None:
        self._module, self._call = module, call
        self._period: float | None = None

    def as_step(self, period: float) -> Self:
        """Return the rate (x⁺ − x)/period of a module that gives x⁺."""
        other = copy.copy(self)
        vars(other)["_period"] = period
        return other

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
        # Each is a copy of its own, so that autograd lets the module write to one of them.
        x, copies = parts[0], [part.clone() for part in parts]
        value = self._call.apply(self._module, copies, join=self._torch.hstack)
        return (
            value if self._period is None or value.shape != x.shape else (value - x) / self._period
        )
