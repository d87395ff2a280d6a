"""SOAP: Adam, in the eigenvectors of each weight matrix's gradients.

With G a matrix's gradient, let U and V be the eigenvectors of the running means of GGᵀ and GᵀG.
Adam's step is taken for UᵀGV, and turned back. On a small network that undoes much of the loss's
ill-conditioning, for a few more matrix products a step.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
# The eigenvectors are found anew after so many steps, and more often at first.
_REFRESH, _EARLY_REFRESHES = 20, (1, 2, 4, 8)
# A longer axis is left as it is, since its eigenvectors would take longer than they save.
_LONGEST_TURNED = 512
# Just after a refresh the moments belong to other axes, which can make a step too long.
_LONGEST_STEP = 3.0


class Soap(torch.optim.Optimizer):
    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None and weight.numel():
                        _update(weight, self.state[weight], group["lr"], group["weight_decay"])
        return loss


def _update(weight: Tensor, state: dict, rate: float, decay: float) -> None:
    """A vector is a column. The matrices of a stack share their eigenvectors."""
    assert weight.grad is not None
    G = weight.grad if weight.ndim > 1 else weight.grad.reshape(-1, 1)
    if not state:
        state.update(count=0, mean=torch.zeros_like(G), square=torch.zeros_like(G))
        sides = {"U": G.shape[-2], "V": G.shape[-1]}
        state["products"] = {
            name: G.new_zeros(size, size)
            for name, size in sides.items()
            if 1 < size <= _LONGEST_TURNED
        }
    for name, product in state["products"].items():
        rows = (G.mT if name == "U" else G).flatten(0, -2)
        product.addmm_(rows.T, rows, beta=_MEMORY, alpha=1 - _MEMORY)
        if state["count"] % _REFRESH == 0 or state["count"] in _EARLY_REFRESHES:
            state[name] = torch.linalg.eigh(product.nan_to_num().cpu().double())[1].to(G)
    count = state["count"] = state["count"] + 1

    both = torch.stack([G, state["mean"].lerp_(G, 1 - _MOMENTUM)])
    both = state["U"].T @ both if "U" in state else both
    turned, mean = both @ state["V"] if "V" in state else both
    state["square"].lerp_(turned * turned, 1 - _MEMORY)
    step = mean.div_(state["square"].sqrt().add_(1e-12)).clamp_(-_LONGEST_STEP, _LONGEST_STEP)
    step = state["U"] @ step if "U" in state else step
    step = step @ state["V"].T if "V" in state else step
    # The moments began at zero.
    correction = (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count)
    weight.mul_(1 - rate * decay).add_(step.view_as(weight), alpha=-rate * correction)
