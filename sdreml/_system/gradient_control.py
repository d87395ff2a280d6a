"""The control that minimises the Hamiltonian for a given ∇V, and when that formula applies."""

from .._utils import Array, matvec
from .._utils.warnings import warn
from ..exceptions import ApproximationWarning
from .riccati_terms import control_map
from .system import System

NOT_AFFINE = (
    "The model is not affine in u, so SDRE approximates it, with B(x) = ∂ẋ/∂u at uₑ. "
    'labels="optimal" and learn_controller use the true model.'
)


def control_from_gradient(system: System, X: Array, gradient: Array) -> Array:
    """Return u = uₑ − R⁻¹(½Bᵀ∇V + Nᵀe), of shape (N, m) and not clipped."""
    terms, set_point = system.coefficients, system.set_point
    if system.economics is not None:
        gradient = gradient - system.economics.storage_gradient(X)
    U = set_point.control_at(X) + matvec(terms.control_map(X), gradient)
    if terms.N is None:
        return U
    return U + 2 * matvec(control_map(terms.N(X), terms.R(X)), set_point.offset(X))


def why_no_gradient_control(system: System) -> str | None:
    """Return why the formula does not apply, as a phrase to follow "problem", or else None."""
    if not system.timing.supports_sdre:
        return "is sampled"
    if not system.dynamics.is_affine:
        return "is not affine in u"
    if system.constraints is not None and system.constraints.is_mixed.any():
        return "has constraints that depend on u"
    if not system.running_cost.is_quadratic_in_u:
        return "has a cost that is not quadratic in u"
    return None


def require_gradient_control(system: System) -> None:
    if reason := why_no_gradient_control(system):
        raise ValueError(
            f"problem {reason}, so u = uₑ − ½R⁻¹Bᵀ∇V does not hold. Learn the control "
            'itself: FeedbackRegressor on make_dataset(labels="optimal", target="control").'
        )


def warn_if_not_affine(system: System) -> None:
    if not system.dynamics.is_affine:
        warn(NOT_AFFINE, ApproximationWarning)
