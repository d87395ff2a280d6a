"""SOAP: Adam, in the eigenvectors of each weight matrix's gradients.

With G a matrix's gradient, let U and V be the eigenvectors of the running means of GGᵀ and GᵀG.
Adam's step is taken for UᵀGV, and turned back. On a small network that undoes much of the loss's
ill-conditioning, for a few more matrix products a step.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# The eigenvectors are found anew after so many steps, and more often at first.
_REFRESH, _EARLY_REFRESHES = 20, (1, 2, 4, 8)
# A longer axis is left as it is, since its eigenvectors would take longer than they save.
_LONGEST_TURNED = 512
# Just after a refresh the moments belong to other axes, which can make a step too long.
_LONGEST_STEP = 3.0


class Soap(torch.optim.Optimizer):
    """`betas` are the decay rates of the first and the second moments, as in Adam."""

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
                # The count of operations sets the time, so weights of one shape go together.
                alike = defaultdict(list)
                for weight in group["params"]:
                    alike[weight.shape].append(weight)
                for weights in alike.values():
                    if any(weight.grad is not None and weight.numel() for weight in weights):
                        self._update(weights, group)
        return loss

    def _update(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        """A frozen weight keeps its place in the stack, with a zero gradient, and does not move."""
        state, rate, (momentum, memory) = self.state[weights[0]], group["lr"], group["betas"]
        G = torch.stack([torch.zeros_like(w) if w.grad is None else w.grad for w in weights])
        matrices = G if G.ndim > 2 else G.view(len(G), -1, 1)
        steps = _step(matrices, state, momentum=momentum, memory=memory).view_as(G)
        # The moments began at zero.
        correction = (1 - memory ** state["count"]) ** 0.5 / (1 - momentum ** state["count"])
        for weight, step in zip(weights, steps):
            if weight.grad is not None:
                weight.mul_(1 - rate * group["weight_decay"]).add_(step, alpha=-rate * correction)


def _step(G: Tensor, state: dict, *, momentum: float, memory: float) -> Tensor:
    """G has a matrix for each weight, or a stack of them, which then share their eigenvectors."""
    count, (n_rows, n_columns) = len(G), G.shape[-2:]
    if not state:
        state.update(count=0, mean=torch.zeros_like(G), square=torch.zeros_like(G))
        state["products"] = {
            name: G.new_zeros(count, size, size)
            for name, size in {"U": n_rows, "V": n_columns}.items()
            if 1 < size <= _LONGEST_TURNED
        }
    for name, product in state["products"].items():
        rows = (G.mT if name == "U" else G).flatten(1, -2)
        product.baddbmm_(rows.mT, rows, beta=memory, alpha=1 - memory)
        if state["count"] % _REFRESH == 0 or state["count"] in _EARLY_REFRESHES:
            axes = torch.linalg.eigh(product.nan_to_num().cpu().double())[1].to(G)
            state[name] = axes.view(count, *[1] * (G.ndim - 3), *product.shape[1:])
    state["count"] += 1

    def turned(M: Tensor) -> Tensor:
        M = state["U"].mT @ M if "U" in state else M
        return M @ state["V"] if "V" in state else M

    gradient, mean = turned(G), turned(state["mean"].lerp_(G, 1 - momentum))
    state["square"].lerp_(gradient * gradient, 1 - memory)
    step = (mean / state["square"].sqrt().add_(1e-12)).clamp_(-_LONGEST_STEP, _LONGEST_STEP)
    step = state["U"] @ step if "U" in state else step
    return step @ state["V"].mT if "V" in state else step
