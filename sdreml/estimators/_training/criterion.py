"""The gradient-augmented loss."""

import torch
from torch import Tensor

from ..._utils.validation import check_positive


class GradientAugmentedLoss(torch.nn.Module):
    """The loss on values and gradients, ``mu_value·L₀(y) + mu_gradient·L₀(grad_y)``.

    ``L₀(f)`` is the mean over samples of ``‖f − f_θ‖²``, which sums over the components. Fitting
    derivatives as well as values is also known as Sobolev training.

    Parameters
    ----------
    mu_value, mu_gradient : float
        The weights of the two terms. Neither may be negative.
    absolute_from : float, optional
        The threshold δ of a pseudo-Huber loss: each sample's ``r² = ‖f − f_θ‖²`` is replaced by
        ``√(r² + δ²) − δ``. Errors above δ then count linearly, so a few large ones do not dominate.
    """

    def __init__(
        self, mu_value: float = 1.0, mu_gradient: float = 1.0, absolute_from: float | None = None
    ) -> None:
        super().__init__()
        self.mu_value = check_positive(mu_value, "mu_value", or_zero=True)
        self.mu_gradient = check_positive(mu_gradient, "mu_gradient", or_zero=True)
        if absolute_from is not None:
            absolute_from = check_positive(absolute_from, "absolute_from")
        self.absolute_from = absolute_from

    def forward(
        self,
        prediction: tuple[Tensor, Tensor | None],
        target: tuple[Tensor, Tensor | None],
        sample_weight: Tensor | None = None,
    ) -> Tensor:
        """Return the loss.

        Parameters
        ----------
        prediction, target : (y, grad_y)
            Tensors with N rows. If the target's `grad_y` is None, only the value term is used.
        sample_weight : Tensor of shape (N,), optional
            Multiplies each sample's error before the mean is taken.
        """
        loss = self.mu_value * self._error(prediction[0], target[0], "y")
        if target[1] is not None and self.mu_gradient:
            loss = loss + self.mu_gradient * self._error(prediction[1], target[1], "grad_y")
        return (loss if sample_weight is None else loss * sample_weight.reshape(len(loss))).mean()

    def _error(self, predicted: Tensor | None, true: Tensor, name: str) -> Tensor:
        squared, delta = _squared_error(predicted, true, name), self.absolute_from
        return squared if delta is None else (squared + delta**2).sqrt() - delta


def _squared_error(predicted: Tensor | None, true: Tensor, name: str) -> Tensor:
    # Broadcasting (N,) against (N, 1) would give a wrong loss without an error.
    if predicted is None or _lengths(predicted) != _lengths(true):
        came = None if predicted is None else tuple(predicted.shape)
        raise ValueError(f"{name} has shape {tuple(true.shape)}, but its prediction has {came}.")
    return (predicted.reshape(len(true), -1) - true.reshape(len(true), -1)).square().sum(dim=1)


def _lengths(tensor: Tensor) -> list[int]:
    return [len(tensor), *(size for size in tensor.shape[1:] if size != 1)]
