"""Search for the initial state with the worst cost ratio, or the worst constraint violation."""

from collections.abc import Callable

import numpy as np

from .._system import System
from .._utils import Array
from ..datasets._optimal import InitialStateSampler

# Each initial state costs an optimal solve.
_N_FIRST, _N_GENERATIONS, _N_CHILDREN, _N_PARENTS = 32, 5, 18, 3
# The first mutation radius, in half-widths of the box, and its factor per generation.
_FIRST_RADIUS, _SHRINKAGE = 0.5, 0.6


def search_worst(
    system: System,
    scores_of: Callable[[Array], Array],
    initial_states: Array,
    scores: Array,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Maximise a score by an evolution strategy. Return the worst initial state, and its score.

    The search begins from the given initial states. It needs no gradient, which the cost ratio
    lacks where the law saturates or the optimum jumps. Mutations follow the directions of high
    cost, which a random direction would miss when there are many states.
    """
    box, sampler = system.row_box, InitialStateSampler(system, "radial", rng)
    is_inside = box.holds(initial_states)
    initial_states, scores = initial_states[is_inside], scores[is_inside]
    children = sampler.draw(_N_FIRST)
    for generation in range(_N_GENERATIONS + 1):
        initial_states, scores = (
            np.vstack([initial_states, children]),
            np.append(scores, scores_of(children)),
        )
        ranked = np.argsort(-np.nan_to_num(scores, nan=-np.inf, posinf=np.inf))
        if np.isinf(scores[ranked[0]]):
            break
        parents = initial_states[np.resize(ranked[:_N_PARENTS], _N_CHILDREN)]
        outward, others = parents - system.set_point.equilibria(parents), sampler.draw(_N_CHILDREN)
        mutations = rng.normal(0.3, 0.5, (_N_CHILDREN, 1)) * outward
        mutations += rng.normal(size=(_N_CHILDREN, 1)) * (others - box.center)
        children = np.clip(parents + _FIRST_RADIUS * _SHRINKAGE**generation * mutations, *box.sides)
    return initial_states[ranked[0]], float(scores[ranked[0]])
