"""Trajectories on a grid of their own, singly and in batches that are advanced together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._loops.outcome import Path as Path
from .._utils import Array

# Numbers in the stage matrices of one batch, which bounds the memory.
_BATCH_SIZE = 2**22
# With so few numbers a stage, a batch's time is all in the loop over its steps, so padding is free.
_FREE_PADDING = 2**10


class Solved(NamedTuple):
    """A path with its cost-to-go and costate at each node."""

    path: Path
    value: Array
    costate: Array


class Iterate(NamedTuple):
    """Where a path got to."""

    path: Path
    #: An estimate, unless the path is stationary. Infinite if the model fails on the path.
    cost: float
    #: The sum of its defects, relative to its size.
    violation: float
    #: Whether the first-order conditions hold.
    is_stationary: bool
    #: Whether no step could move it at all, however damped.
    is_stuck: bool
    #: The cost-to-go at each node, (T + 1,), and its gradient, (T + 1, n).
    to_go: Array
    costate: Array


class Nodes(NamedTuple):
    """Rows along the best trajectory that was found from one start."""

    t: Array
    x: Array
    u: Array
    value: Array
    costate: Array
    #: Whether the first-order conditions nearly hold from each node on, so that derivatives count.
    is_trusted: Array
    is_converged: bool = True
    #: Whether some loop was cheaper than what the search had found.
    was_beaten: bool = False
    #: The path, if the rows are not its own nodes.
    source: Solved | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """B paths side by side, time first. The shorter ones end in steps of length zero."""

    #: (T, B), (T + 1, B, n) and (T, B, m)
    h: Array
    x: Array
    u: Array
    #: (B,). Multiplies the final cost, to draw home a path that is far from settled.
    terminal_weight: Array

    @classmethod
    def of(cls, paths: list[Path], terminal_weight: Array | float = 1.0) -> Batch:
        steps = np.arange(max(len(path.h) for path in paths) + 1)
        h = np.zeros((len(steps) - 1, len(paths)))
        for member, path in enumerate(paths):
            h[: len(path.h), member] = path.h
        x = np.stack([path.x.take(steps, axis=0, mode="clip") for path in paths], axis=1)
        u = np.stack([path.u.take(steps[:-1], axis=0, mode="clip") for path in paths], axis=1)
        return cls(h=h, x=x, u=u, terminal_weight=terminal_weight * np.ones(len(paths)))

    def __len__(self) -> int:
        return len(self.terminal_weight)

    def path(self, member: int) -> Path:
        count = np.count_nonzero(self.h[:, member])
        h, x, u = self.h[:count], self.x[: count + 1], self.u[:count]
        return Path(h=h[:, member].copy(), x=x[:, member].copy(), u=u[:, member].copy())

    def stacked(self, at_nodes: list[Array]) -> Array:
        """Put rows for the nodes of each member side by side, as the states are."""
        nodes = np.arange(len(self.x))
        return np.stack([rows.take(nodes, axis=0, mode="clip") for rows in at_nodes], axis=1)

    def take(self, members: Array) -> Batch:
        """Return a copy of some members, without the steps that none of them has."""
        count = np.count_nonzero(self.h[:, members].any(axis=1))
        return Batch(
            h=self.h[:count].take(members, axis=1),
            x=self.x[: count + 1].take(members, axis=1),
            u=self.u[:count].take(members, axis=1),
            terminal_weight=self.terminal_weight[members],
        )


def similar_lengths(paths: list[Path]) -> Iterator[Array]:
    """Group the paths so that a batch fits in memory, and is not mostly padding."""
    lengths = np.array([len(path.h) for path in paths])
    waiting = np.argsort(-lengths, kind="stable")
    while waiting.size:
        longest = paths[waiting[0]]
        stage_size = (longest.x.shape[1] + longest.u.shape[1] + 1) ** 2
        n_alike = np.count_nonzero(2 * lengths[waiting] >= len(longest.h))
        wanted = max(n_alike, _FREE_PADDING // stage_size)
        count = max(1, min(wanted, _BATCH_SIZE // (len(longest.h) * stage_size)))
        yield waiting[:count]
        waiting = waiting[count:]


def flat(stack: Array) -> Array:
    """Join the axes of time and of the members."""
    return stack.reshape(-1, *stack.shape[2:])


def interpolate(times: Array, known_times: Array, rows: Array) -> Array:
    """Interpolate linearly between rows, and hold the first and the last beyond their times."""
    position = np.interp(times, known_times, np.arange(len(rows)))
    before = position.astype(int)
    after = np.minimum(before + 1, len(rows) - 1)
    return rows[before] + (position - before)[:, None] * (rows[after] - rows[before])
