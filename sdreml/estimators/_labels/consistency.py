"""Warn if states and labels are inconsistent, as they are after a scaler in a plain Pipeline.

Labels are consistent in either of two ways. Frozen labels satisfy Euler's identity e·grad_y = d·y,
where e = x − xₑ and the degree d is 2 for a value and 1 for a control. True derivatives satisfy the
trapezoidal rule Δy ≈ mean gradient · Δx between neighbouring states. Noise must not cause a
warning, so only a systematic error counts.
"""

import numpy as np

from ..._system import System, check_inside
from ..._utils import Array, brief, warn
from ...exceptions import LabelWarning
from .._targets import Target
from .samples import Samples, root_mean_square

_MAX_ROWS = 1500
_REMEDY = "Use sdreml.make_gradient_pipeline, which applies the chain rule, or drop the scaler."


def mismatches(samples: Samples, system: System | None, target: Target) -> list[str]:
    """Return a message for each mismatch. `samples` are in the system's coordinates, if any."""
    few = _subsample(samples)
    X, y, grad, *_ = few
    if system is not None and grad is not None and is_exactly_frozen(few, system, target):
        return []
    messages = [] if system is None else coordinate_faults(samples, system)
    # In a family, y also changes with the parameters, and grad_y does not describe that.
    if grad is not None and len(X) >= 12 and grad.shape[2] == X.shape[1]:
        outputs = np.argsort(-y.std(axis=0))[:3]
        hinted = _looks_rescaled(samples.X) or _looks_rescaled(samples.y)
        misfits = [_is_misfit(X, y[:, i], grad[:, i], target.degree, hinted) for i in outputs]
        if np.mean(misfits) > 0.5:
            messages.append(
                "grad_y is not the derivative of this y with respect to this X. The likely cause "
                "is a scaler in a plain Pipeline, or TransformedTargetRegressor: they transform X "
                f"or y, but not grad_y. {_REMEDY}"
            )
    return messages


def coordinate_faults(samples: Samples, system: System) -> list[str]:
    """Return a message if X is evidently not in the system's coordinates."""
    X = _subsample(samples).X
    is_foreign = _looks_rescaled(samples.X) or _is_far_outside(X, system)
    return [_coordinates_message(X, system)] if is_foreign else []


def is_frozen(samples: Samples, system: System, target: Target) -> bool:
    """Test whether e·grad_y = d·y holds, up to noise."""
    few = _subsample(samples)
    if few.grad is None or is_exactly_frozen(few, system, target):
        return True
    defect, claimed = _frozen_defect(few, system, target)
    return not _is_systematic(defect, claimed, system.set_point.offset(few.X) / system.domain.scale)


def warn_of(faults: list[str]) -> None:
    if faults:
        warn(" ".join(faults), LabelWarning)


def warn_if_far_outside(X: Array, system: System) -> None:
    if _is_far_outside(X, system):
        warn(_coordinates_message(X, system), LabelWarning)
    elif system.parameters is not None:
        try:
            check_inside(
                system.parameters, X[:, system.n_states :].reshape(-1, system.n_parameters), "X"
            )
        except ValueError as error:
            warn(str(error), LabelWarning)


def _subsample(samples: Samples) -> Samples:
    if samples.has_grad is not None and samples.has_grad.any():
        samples = samples.take(samples.has_grad)
    return samples.take(np.random.default_rng(0).permutation(len(samples.X))[:_MAX_ROWS])


def _frozen_defect(samples: Samples, system: System, target: Target) -> tuple[Array, Array]:
    """Return e·grad_y − d·y, and d·y, with y measured from its value at the equilibrium."""
    claimed = target.degree * target.change_from_equilibrium(system, samples.X, samples.y)
    offset = system.set_point.offset(samples.X)
    return (samples.grad * offset[:, None]).sum(axis=2) - claimed, claimed


def is_exactly_frozen(samples: Samples, system: System, target: Target) -> bool:
    defect, claimed = _frozen_defect(samples, system, target)
    return bool(np.linalg.norm(defect) <= 1e-4 * np.linalg.norm(claimed))


def _coordinates_message(X: Array, system: System) -> str:
    return (
        "X does not appear to be in the problem's coordinates: it ranges from "
        f"{brief(X.min(axis=0))} to {brief(X.max(axis=0))}, and the domain from "
        f"{brief(system.row_box.low)} to {brief(system.row_box.high)}. The likely cause is a "
        "scaler in a plain Pipeline, which transforms X, but not the problem or grad_y. "
        f"{_REMEDY}"
    )


def _is_far_outside(X: Array, system: System) -> bool:
    distance = np.abs(system.layout.present(X) - system.row_box.center) / system.row_box.scale
    return len(X) >= 12 and bool(np.median(distance, axis=0).max() > 3)


def _looks_rescaled(X: Array) -> bool:
    """Detect the exact statistics, such as unit variance, that only a scaler or PCA produces."""
    X = X[:, np.ptp(X, axis=0) > 0]
    if len(X) < 12 or not X.size:
        return False
    spread = X.std(axis=0)
    skew = (((X - X.mean(axis=0)) / spread) ** 3).mean(axis=0)
    if (np.abs(skew) < 1e-6).all():
        return False  # a symmetric grid has such statistics without any scaler
    # Several rows at the extreme value indicate a grid or clipping, not a scaler.
    extreme = np.abs(X).max(axis=0) - 1 + ((np.abs(X) > 1 - 1e-9).sum(axis=0) > 2)
    middle = np.subtract(*np.percentile(X, [75, 25], axis=0)) - 1 + np.abs(np.median(X, axis=0))
    marks = (X.mean(axis=0) / spread, spread - 1, extreme, middle)
    return any((np.abs(mark) < 1e-6).all() for mark in marks)


def _is_systematic(defect: Array, claimed: Array, offset: Array) -> bool:
    """Test whether the defect is correlated with the state, which noise would not be."""
    if len(defect) >= 30 and np.linalg.norm(defect) > 0.8 * np.linalg.norm(claimed):
        return True
    # Products of two or three components also catch defects that change sign across the box.
    few = offset[:, :8]
    pairs = (few[:, :, None] * few[:, None, :]).reshape(len(few), -1)
    radius = (offset**2).sum(axis=1, keepdims=True)
    cubic = pairs[:, :1] * few, radius * few
    basis = np.hstack([np.ones_like(radius), radius, offset, pairs, *cubic])
    scores = (basis.T @ defect) / np.sqrt((basis**2).T @ defect**2 + 1e-300)
    return bool(np.abs(scores).max() > 5.5)


def _regress(target: Array, *columns: Array) -> tuple[Array, float]:
    """Return least-squares coefficients, and the RMS residual per degree of freedom."""
    basis = np.column_stack(columns)
    scale = root_mean_square(basis, 0)
    coefficients, _, rank, _ = np.linalg.lstsq(basis / scale, target, rcond=1e-10)
    residual = target - basis / scale @ coefficients
    variance = (residual**2).sum() / max(1, len(target) - rank)
    return (coefficients.T / scale).T, float(np.sqrt(variance))


def _is_misfit(X: Array, y: Array, grad: Array, degree: int, hinted: bool) -> bool:
    """Test whether `grad` is neither the frozen nor the true derivative of one output y.

    `hinted` says that X or y looks rescaled, in which case weaker evidence is enough.
    """
    count, n = X.shape
    if not y.std() or not grad.any():
        return False
    # Fit the frozen identity with an unknown equilibrium: as given, and with each state rescaled.
    terms, spread = X * grad, degree * y.std()
    shifts = [np.ones(count)] + [grad] * (count > n + 11)
    _, as_given = _regress(degree * y - terms.sum(axis=1), *shifts)
    if as_given <= 1e-5 * spread:
        return False
    scatter, bias, is_resolved = _trapezoid_errors(X, y, grad)
    if scatter < 0.02:
        return False
    if count <= 2 * n + 11:
        terms = terms.sum(axis=1, keepdims=True)
    factors, rescaled = _regress(degree * y, terms, *shifts)

    # If the identity holds only after the states are rescaled, or mixed as by PCA, that shows a
    # mismatch even where neighbours are far apart. The exception is a y that is a sum of powers.
    factors = factors[: terms.shape[1]]
    powers = degree / factors[np.abs(factors) > 1e-6]
    is_power_law = np.allclose(powers, powers.round(), atol=1e-3) and bool((powers > 0.5).all())
    if rescaled <= 1e-5 * spread:
        if not is_power_law and (hinted or bias > 0.6):
            return True
    elif hinted and count > 2 * n * n + 11:
        products = (X[:, :, None] * grad[:, None, :]).reshape(count, -1)
        if _regress(degree * y, products, *shifts)[1] <= 1e-5 * spread:
            return True
    if as_given <= min(1.5 * rescaled, 0.6 * spread):
        return False  # frozen labels with noise
    if is_resolved:
        return bias > 0.2 or (hinted and n >= 10 and scatter > 0.6)
    return hinted and bias > 0.5


def _trapezoid_errors(X: Array, y: Array, grad: Array) -> tuple[float, float, bool]:
    """Return the trapezoidal rule's median and systematic relative errors, and if it applies."""
    from scipy.spatial import KDTree

    X, unique = np.unique(X, axis=0, return_index=True)
    y, grad, (count, n) = y[unique], grad[unique], X.shape
    if count < 12:
        return 0.0, 0.0, False
    spread = root_mean_square(X - X.mean(axis=0), 0)
    other = KDTree(X / spread).query(X / spread, k=2)[1][:, 1]
    terms, change = (grad + grad[other]) / 2 * (X - X[other]), y - y[other]
    # Weight the pairs, so that a few with large labels do not dominate.
    size = np.linalg.norm(terms, axis=1)
    weight = 1 / np.maximum(size, np.quantile(size, 0.6) or 1.0)
    terms, change = terms * weight[:, None], change * weight
    predicted = terms.sum(axis=1)
    residual = change - predicted
    scatter = np.median(np.abs(residual) / (np.abs(change) + np.abs(predicted) + 1e-300))

    basis = terms if count > 30 * n else predicted[:, None]
    systematic = basis @ _regress(residual, basis)[0]
    # A standard error that allows for unequal noise, and for pairs that occur twice.
    noise = (
        2 * (systematic**2 * (residual - systematic) ** 2).sum() / ((systematic**2).sum() + 1e-300)
    )
    excess = (systematic**2).sum() - (3 * basis.shape[1] + 20) * noise
    bias = np.sqrt(max(excess, 0) / ((predicted**2).sum() + 1e-300))

    # The rule holds where the gradient changes little between neighbours, or only linearly.
    slope = grad * spread
    variance = ((slope - slope.mean(axis=0)) ** 2).sum(axis=1).mean() + 1e-12 * np.mean(slope**2)
    jumps = ((slope - slope[other]) ** 2).sum(axis=1) / 2
    typical = np.median(jumps / ((slope**2).sum(axis=1) + 1e-300))
    rough = jumps.mean() if typical > 0.03 else 0.0
    if count > 2 * n + 11:
        rough = min(rough, _regress(slope, X - X.mean(axis=0), np.ones(count))[1] ** 2)
    return float(scatter), float(bias), bool(rough <= 0.1 * variance)
