"""Turn the last iterates of the interior-point method into results."""

import numpy as np

from ..._loops.outcome import Path
from ..._system import System
from ..._utils import Array, small_matvec
from ...runtime._output_stage import OutputStage
from .._interior_point.solve import Finished
from .._result import Result
from .prices import Pricing, times_around_nodes
from .stages import INPUT_LIMIT, RATE_LIMIT

# Below this fraction of its size, a trajectory's defects change its cost as their multipliers say.
_SMALL_DEFECT = 0.03
# An input this near to a limit, as a fraction of its amplitude, is put on it.
_AT_LIMIT = 1e-4


def results_of(pricing: Pricing, finished: Finished) -> list[Result]:
    system, batch, values = pricing.system, finished.batch, finished.values
    sources, edges = pricing.stage.sources, batch.edges
    p, next_p = np.split(batch.steps.parameters, 2)
    starts = np.vstack([batch.trajectories.initial_state, p[:, edges[:-1]]]).T
    later = np.vstack([finished.variables.x, next_p]).T
    ends, (U, gain) = later[edges[1:] - 1], _inputs_and_gains(system, finished)

    # Nothing can be done about a previous input that is far outside the limits.
    too_fast = values.rows[sources == RATE_LIMIT].max(axis=0, initial=0.0)
    too_fast[edges[:-1]] = 0.0
    defects = batch.defect(values) + batch.maxima(too_fast)
    rows = sources != INPUT_LIMIT
    excess = np.maximum(values.rows[rows], 0)
    mean_prices = batch.steps.price[rows] + batch.steps.price_slope[rows] * excess / 2
    paid, is_soft = mean_prices * excess, pricing.is_soft[rows]
    penalties = paid.sum(axis=0)
    repairs = (finished.variables.multiplier * values.defects).sum(axis=0)
    costs = values.costs + penalties + np.where(batch.at_steps(defects < _SMALL_DEFECT), repairs, 0)

    # Arrays with a row for each node.
    X = np.insert(later, edges[:-1], starts, axis=0)
    costs = np.insert(costs, edges[1:], system.lqr.cost(ends))
    last_costates = 2 * small_matvec(system.lqr.at(ends)[0], system.set_point.offset(ends))
    costate = np.insert(_costates(pricing, finished), edges[1:], last_costates, axis=0)
    largest_values, tightening_costs = _constraint_terms(pricing, finished)
    # The price of a soft constraint at a node stands for some time after the node too.
    before, onward = times_around_nodes(batch)
    later_prices = paid[is_soft & pricing.stage.is_at_node[rows]].sum(axis=0)
    later_prices = np.insert(later_prices * onward / (before + onward), edges[:-1], 0.0)
    highest_soft = batch.maxima(values.rows[pricing.is_soft].max(axis=0, initial=-np.inf))
    of_hard, results = batch.sums(paid[~is_soft].sum(axis=0)), []
    for i, (first, stop) in enumerate(zip(edges.tolist(), edges[1:].tolist())):
        steps, nodes = slice(first, stop), slice(first + i, stop + i + 1)
        result = Result(
            status=finished.statuses[i],
            n_iterations=int(finished.n_iterations[i]),
            path=Path(batch.steps.h[steps], X[nodes], U[steps]),
            value=costs[nodes][::-1].cumsum()[::-1] + later_prices[nodes],
            costate=costate[nodes],
            gain=gain[steps],
            node_gain=finished.node_gain[steps],
            defect=defects[i],
            largest_values=largest_values[i],
            penalty=of_hard[i],
            meets_soft_limit=bool(highest_soft[i] > -_AT_LIMIT),
            tightening_cost=tightening_costs[i],
        )
        results.append(result)
    return results


def _inputs_and_gains(system: System, finished: Finished) -> tuple[Array, Array]:
    """Put the inputs that only the barrier keeps off a limit on it."""
    batch, m, U = finished.batch, system.n_controls, finished.variables.u.T
    p = batch.steps.parameters[: system.n_parameters]
    points = np.vstack([finished.values.points[m : m + system.n_states], p]).T
    if (sides := system.actuator.sides_at(points)) is None:
        return U, finished.gain
    deviations = np.abs(U - system.set_point.control_at(points))
    reach = _AT_LIMIT * batch.at_steps(batch.maxima(deviations.T)).T
    requested = np.where(sides[0] + reach > U, -np.inf, np.where(sides[1] - reach < U, np.inf, U))
    output = OutputStage.of(system)
    return output(points, requested), output.jacobian(points, requested, finished.gain)


def _costates(pricing: Pricing, finished: Finished) -> Array:
    """A label's costate includes the part of its node's rows that stands for the time after it."""
    costate, batch = finished.costate, finished.batch
    if pricing.tightening is None and not pricing.is_soft.any():
        return costate
    theta, (before, onward) = batch.steps.theta[:-1, None], times_around_nodes(batch)
    with_rows = (finished.variables.multiplier.T[:-1] - theta * costate[:-1]) / (1 - theta)
    fraction = (onward / (before + onward))[:-1, None]
    return np.vstack([costate[:1], costate[1:] + fraction * np.nan_to_num(with_rows - costate[1:])])


def _constraint_terms(pricing: Pricing, finished: Finished) -> tuple[Array, Array]:
    """Return the largest value of each constraint, (B, c), and the cost of the tightening, (B,)."""
    batch, sources, tightening = (
        finished.batch,
        pricing.stage.sources,
        pricing.row_tightening[:, None],
    )
    rows = finished.values.rows - tightening
    of_rows, largest = (
        batch.maxima(rows),
        np.empty((len(batch), len(pricing.system.constraint_names))),
    )
    for i in range(largest.shape[1]):
        largest[:, i] = of_rows[sources == i].max(axis=0)
    if pricing.tightening is None:
        return largest, np.zeros(len(batch))
    # To first order, it is each multiplier times the room that its row leaves unused.
    room = np.clip(-rows, 0, tightening + pricing.options.label_barrier)
    is_hard = (sources >= 0) & ~pricing.is_soft
    return largest, batch.sums((finished.variables.z * room)[is_hard].sum(axis=0))
