"""The SOAP optimiser: Adam in the eigenbasis of Shampoo's preconditioner.

With G the gradient of a weight matrix, let U and V be the eigenvectors of the running means of GGᵀ
and GᵀG. Adam's step is computed for UᵀGV, and rotated back. On a small network that removes much
of the ill-conditioning of the loss, at the cost of a few more matrix products per step.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The eigenvectors are recomputed at this interval of steps, and more often at first.
_REFRESH, _EARLY_REFRESHES = 20, (1, 2, 4, 8)
# A larger dimension is not rotated, since its eigenvectors would cost more time than they save.
_MAX_ROTATED_SIZE = 512
# Steps are clipped, since just after a refresh the second moments refer to the old eigenvectors.
_MAX_STEP = 3.0


class Soap(torch.optim.Optimizer):
    """The SOAP optimiser. `betas` are the decay rates of the two moments, as in Adam."""

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.9, 0.99),
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                # The time depends on the number of torch calls, so stack weights of equal shape.
                alike = defaultdict(list)
                for weight in group["params"]:
                    alike[weight.shape].append(weight)
                for weights in alike.values():
                    if any(weight.grad is not None and weight.numel() for weight in weights):
                        self._update(weights, group)
        return loss

    def _update(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        """Update weights of equal shape. A frozen one has a zero gradient and is not changed."""
        state, rate, (momentum, memory) = self.state[weights[0]], group["lr"], group["betas"]
        G = torch.stack([torch.zeros_like(w) if w.grad is None else w.grad for w in weights])
        matrices = G if G.ndim > 2 else G.view(len(G), -1, 1)
        steps = _step(matrices, state, momentum=momentum, memory=memory).view_as(G)
        # Adam's bias correction, since the moments are initialised to zero.
        correction = (1 - memory ** state["count"]) ** 0.5 / (1 - momentum ** state["count"])
        for weight, step in zip(weights, steps):
            if weight.grad is not None:
                weight.mul_(1 - rate * group["weight_decay"]).add_(step, alpha=-rate * correction)


def _step(G: Tensor, state: dict, *, momentum: float, memory: float) -> Tensor:
    """Return the step for the gradients G.

    G has one matrix per weight, or a stack of matrices per weight, which use the same eigenvectors.
    """
    count, (n_rows, n_columns) = len(G), G.shape[-2:]
    if not state:
        state.update(count=0, mean=torch.zeros_like(G), square=torch.zeros_like(G))
        state["products"] = {
            name: G.new_zeros(count, size, size)
            for name, size in {"U": n_rows, "V": n_columns}.items()
            if 1 < size <= _MAX_ROTATED_SIZE
        }
    for name, product in state["products"].items():
        rows = (G.mT if name == "U" else G).flatten(1, -2)
        product.baddbmm_(rows.mT, rows, beta=memory, alpha=1 - memory)
        if state["count"] % _REFRESH == 0 or state["count"] in _EARLY_REFRESHES:
            axes = torch.linalg.eigh(product.nan_to_num().cpu().double())[1].to(G)
            state[name] = axes.view(count, *[1] * (G.ndim - 3), *product.shape[1:])
    state["count"] += 1

    def rotated(M: Tensor) -> Tensor:
        M = state["U"].mT @ M if "U" in state else M
        return M @ state["V"] if "V" in state else M

    gradient, mean = rotated(G), rotated(state["mean"].lerp_(G, 1 - momentum))
    state["square"].lerp_(gradient * gradient, 1 - memory)
    step = (mean / state["square"].sqrt().add_(1e-12)).clamp_(-_MAX_STEP, _MAX_STEP)
    step = state["U"] @ step if "U" in state else step
    return step @ state["V"].mT if "V" in state else step
