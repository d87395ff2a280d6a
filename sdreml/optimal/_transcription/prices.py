"""The price of violating each row, and the barrier that keeps labels smooth, per unit of time.

For the problem as it was posed, the price is so high that a violation is paid only if it cannot be
avoided. For labels, a state constraint is tightened, its price begins lower and rises, and its
barrier does not vanish. The solution is then smooth in the initial state, and leads back from
outside the limits. A soft constraint has the user's price in both.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._system import System
from ..._utils import Array
from .._interior_point.batch import Batch
from .._options import SolverOptions
from .mesh import largest_to_come
from .stages import INPUT_LIMIT, RATE_LIMIT, Stage

#: A violation that remains is tried again at so many times the price. A rate limit always has that.
HIGH_PRICE = 1e3
# The price of a label's violation rises across the tightening, or across this fraction of a range.
_MIN_WIDTH = 2e-3
# The method needs a linear price, which is at least this fraction of the price's slope.
_LEAST_PRICE = 1e-9


@dataclass(frozen=True, eq=False)
class Pricing:
    system: System
    stage: Stage
    options: SolverOptions
    #: For labels, that of each constraint.
    tightening: Array | None

    @cached_property
    def row_weights(self) -> Array:
        """The rows of one constraint share its price and its barrier, however many they are."""
        sources = self.stage.sources
        return 1 / np.where(sources < 0, 1, (sources[:, None] == sources).sum(axis=1))

    @cached_property
    def row_tightening(self) -> Array:
        sources = self.stage.sources
        if self.tightening is None:
            return np.zeros(len(sources))
        is_hard = (sources >= 0) & ~self.is_soft
        return np.where(is_hard, self.tightening[sources * is_hard], 0.0)

    @cached_property
    def is_soft(self) -> Array:
        return self.stage.sources >= len(self.system.constraint_names)

    def priced(self, batch: Batch, u: Array, x: Array, factor: float) -> Batch:
        """Return the batch with its prices, at `factor` times the usual. (u, x) is its guess."""
        options, sources, h = self.options, self.stage.sources, batch.steps.h
        if not len(sources):
            return batch
        typical = self.system.scales.typical_running_cost
        running_cost = np.nan_to_num(np.abs(batch.evaluate(u, x).costs) / h, posinf=0.0)
        # The time that each row stands for. A node has parts of the steps on both its sides.
        durations = np.where(self.stage.is_at_node[:, None], sum(times_around_nodes(batch)), h)
        times, durations = durations, durations * self.row_weights[:, None]
        scale = np.maximum(batch.at_steps(batch.maxima(running_cost)), typical)
        factors = np.where(sources == RATE_LIMIT, HIGH_PRICE, factor)[:, None]
        price = options.price * factors * scale * durations
        price[sources == INPUT_LIMIT] = np.inf
        least_barrier, price_slope = np.zeros((2, *price.shape))
        if (rows := self._smoothed_rows).size:
            # These depend on the state alone, not on where its trajectory began.
            to_come = [largest_to_come(own) for own in np.split(running_cost, batch.edges[1:-1])]
            least_barrier[rows] = options.label_barrier * np.concatenate(to_come) * durations[rows]
            price[rows] = options.label_price * factor * typical * durations[rows]
            widths = np.maximum(self.row_tightening[rows], _MIN_WIDTH)[:, None]
            price_slope[rows] = options.label_rise * price[rows] / widths
        if (soft := self.system.soft) is not None:
            rows, (linear, quadratic) = self.is_soft, soft.normalized_weights
            numbers = sources[rows] - len(self.system.constraint_names)
            spans = times[rows] * self.stage.quadrature[rows, None]
            price_slope[rows] = 2 * quadratic[numbers, None] * spans
            price[rows] = linear[numbers, None] * spans + _LEAST_PRICE * price_slope[rows]
        steps = batch.steps._replace(
            least_barrier=least_barrier, price=price, price_slope=price_slope
        )
        return replace(batch, steps=steps)

    @cached_property
    def _smoothed_rows(self) -> Array:
        """A constraint that depends on u stays exact: u can meet it at once, like its limits."""
        constraints, sources = self.system.constraints, self.stage.sources
        if self.tightening is None or constraints is None:
            return np.empty(0, int)
        is_hard = (sources >= 0) & ~self.is_soft
        return np.flatnonzero(is_hard & ~constraints.is_mixed[sources * is_hard])


def times_around_nodes(batch: Batch) -> tuple[Array, Array]:
    """Return the times from each step's point to its last node, and on to the next step's point."""
    to_point = batch.steps.theta * batch.steps.h
    onward = np.append(to_point[1:], 0.0)
    onward[batch.edges[1:] - 1] = 0.0
    return batch.steps.h - to_point, onward
