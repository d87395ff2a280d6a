"""Plot the region of attraction that a certificate proves."""

import numpy as np
from numpy.typing import ArrayLike

from .._loops.ensemble import run_ensemble
from .._loops.feedback import BulkFeedback
from .._system import Box, System
from .._system.rows import violates_constraints
from .._utils.validation import as_vector, check_integer
from ..proof._certificate import Certificate, evidence_of
from ..proof._trusted.loop import ClosedLoop
from ..proof._trusted.reading import law_of
from ._display import AxesLike, Display, panels

# The plot's size relative to the domain, and its number of grid points per side.
_EXTENT, _N_POINTS = 1.25, 250


def plot_certificate(
    certificate: Certificate,
    *,
    states: tuple[int, int] = (0, 1),
    through: ArrayLike | None = None,
    resolution: int = 20,
    ax: AxesLike = None,
) -> Display:
    """Draw a slice of the proved region of attraction, with the domain and the constraints.

    A cross marks an initial state from which the simulated closed loop does not converge, or
    violates a constraint. A certificate from a file has no crosses, unless it was loaded with its
    problem or the problem is built in.

    Parameters
    ----------
    certificate : Certificate
    states : (int, int)
        The two states that vary. For a problem with one state, the plot shows the Lyapunov function
        V and its proved level.
    through : array_like of shape (n,), optional
        The values of the other states; by default the equilibrium.
    resolution : int
        The number of simulated initial states along each side of the domain.
    ax : Axes, optional
    """
    if not isinstance(certificate, Certificate):
        raise TypeError(f"certificate must come from certify; got {type(certificate).__name__}.")
    evidence, count = evidence_of(certificate), check_integer(resolution, "resolution", 2)
    model, n = evidence.model, len(evidence.model.domain.low)
    if n > 1 and (len(states) != 2 or len(set(states) & set(range(n))) != 2):
        raise ValueError(f"states must be two different indices below {n}; got {states!r}.")
    chosen, base, ax = list(states)[:n], model.set_point.state.copy(), panels(ax)[0, 0]
    base[:n] = base[:n] if through is None else as_vector(through, n, "through")
    domain = Box(*(side[chosen] for side in model.domain.sides))

    def grid(extent: float, size: int) -> tuple[np.ndarray, np.ndarray]:
        sides = domain.center[:, None] + extent * np.outer(domain.scale, np.linspace(-1, 1, size))
        X = np.tile(base, (size ** len(chosen), 1))
        X[:, chosen] = np.stack(np.meshgrid(*sides), axis=-1).reshape(len(X), -1)
        return sides, X

    sides, X = grid(_EXTENT, _N_POINTS)
    ax.set(
        xlabel=f"x[{chosen[0]}]", title=f"proved: {certificate.domain_fraction:.1%} of the domain"
    )
    if n == 1:
        artists = [
            *ax.plot(sides[0], certificate.lyapunov(X)),
            ax.axhline(certificate.level, color="C2"),
        ]
        ax.set(ylabel="Lyapunov function V, and its proved level")
        return Display(
            ax.figure,
            ax,
            [*artists, *(ax.axvline(x[0], color="0.3", linestyle="--") for x in domain.sides)],
        )

    is_proved = certificate.contains(X).reshape(_N_POINTS, _N_POINTS)
    artists = [ax.contourf(*sides, 1.0 * is_proved, [0.5, 1.5], colors="C2", alpha=0.3)]
    corners = np.array(
        [
            domain.low,
            [domain.high[0], domain.low[1]],
            domain.high,
            [domain.low[0], domain.high[1]],
            domain.low,
        ]
    )
    artists += ax.plot(*corners.T, "--", color="0.3", linewidth=1)
    values = ClosedLoop(model, law_of(certificate.controller, model)).at(X).constraints
    is_violated = (values > 0).any(axis=1) | (model.faces is not None and model.faces.are_beyond(X))
    is_violated = is_violated.reshape(_N_POINTS, _N_POINTS)
    artists.append(
        ax.contourf(*sides, 1.0 * is_violated, [0.5, 1.5], colors="none", hatches=["////"])
    )
    failed = np.empty((0, len(base)))
    if isinstance(system := evidence.problem, System):
        initial_states = grid(1.0, count)[1]
        initial_states = initial_states[~violates_constraints(system, initial_states)]
        outcome = run_ensemble(system, BulkFeedback(system, certificate.controller), initial_states)
        failed = initial_states[~(outcome.settled & outcome.kept)]
    artists.append(ax.scatter(*failed[:, chosen].T, s=16, marker="x", color="C3"))
    ax.set(ylabel=f"x[{chosen[1]}]")
    return Display(ax.figure, ax, artists)
