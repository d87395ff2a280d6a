"""The optimum beside a known loop, on one grid: good to about 0.2 %, for a third of the work."""

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import Loop
from .._utils import Array
from ._answers import answer
from ._feasibility import NoAnswer
from ._guesses import shortened
from ._path import Nodes, Solved
from ._search import descend_from_loops
from ._sqp import descend
from ._transcriptions import Transcription

# What one step holds of the mesh monitor. With 0.22, some inputs in a wall err by a tenth.
_SPACING = 0.16
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 15
# A path that still creeps along a limit will do, if its defects sum to less than this of its size.
_SMALL_DEFECTS = 0.02
# Paths up to this share of its range beyond a limit are kept. Without such labels, a law that has
# once crossed a wall may run away.
_HOPELESS = 0.06


def answer_nearby(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Nodes | NoAnswer]:
    """As `answer`, which takes over for the starts whose loops lead nowhere."""
    system = transcription.system
    found = descend_from_loops(
        transcription,
        [[shortened(system, loop) for loop in own] for own in known],
        hopeless=_HOPELESS,
    )
    paths = {i: ranked[0].path for i, own in enumerate(found) if (ranked := own.ranked())}
    iterates = descend(
        transcription.at_level(1),
        transcription.remesh(list(paths.values()), _SPACING),
        terminal_weight=np.ones(len(paths)),
        tolerance=_TOLERANCE,
        most_iterations=_MOST_ITERATIONS,
    )
    solved = {
        i: Solved(own.path, own.to_go, own.costate)
        for i, own in zip(paths, iterates)
        if own.is_stationary or (own.cost < np.inf and own.violation < _SMALL_DEFECTS)
    }
    results: dict[int, Nodes | NoAnswer] = {
        i: NoAnswer.NONE_FEASIBLE for i, own in enumerate(found) if own.is_hopeless
    }
    if solved:
        results |= dict(zip(solved, transcription.nodes(list(solved.values()))))
    if rest := [i for i in range(len(starts)) if i not in results]:
        others = answer(
            transcription, starts[rest], known=[known[i] for i in rest], laws=laws, rng=rng
        )
        results |= dict(zip(rest, others))
    return [results[i] for i in range(len(starts))]
