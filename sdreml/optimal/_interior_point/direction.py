"""The search direction: Newton's step for the barrier problem."""

from typing import NamedTuple

import numpy as np

from ..._system.sparse import Pattern
from ..._utils import Array
from . import rows
from .batch import Batch, StageModel, Values, Variables
from .riccati import NewtonStep, QuadraticModel, gains_at_points, solve_quadratic_model
from .state import SolveState

# A step goes at most this fraction of the way to the bounds on s, t and z.
_TO_BOUNDARY = 0.995


class Direction(NamedTuple):
    step: Variables
    quadratic: QuadraticModel
    newton: NewtonStep
    terms: rows.RowTerms
    # For each trajectory:
    #: The shift δ of the Hessian, or NaN if there is no step.
    shift: Array
    #: What better inputs would save, and the slope of the barrier function along the step.
    saving: Array
    slope: Array
    #: The longest steps that the bounds allow.
    primal_length: Array
    dual_length: Array

    def gains(self, steps: Array) -> Array:
        """Return ∂u/∂z at the points of some steps: (len(steps), m, n)."""
        model = self.quadratic
        jacobian, a = model.jacobian.take(steps, axis=1), model.theta[steps] * model.h[steps]
        return gains_at_points(model.jacobian_pattern, jacobian, a, self.newton.gain[steps])


class NewtonSystem:
    """Assembles the quadratic model from the sparse derivatives, whose patterns it holds."""

    def __init__(self, model: StageModel) -> None:
        self.model, n = model, len(model.state_scale)
        self._n_variables = len(model.input_scale) + 2 * n
        outputs, columns = model.function.jacobian_pattern
        self._of_dynamics, self._of_others = (
            np.flatnonzero(outputs < n),
            np.flatnonzero(outputs >= n),
        )
        self._dynamics_pattern = model.function.jacobian_pattern.take(self._of_dynamics)
        # Row zero is the cost, and the others are g.
        self._others = Pattern.of(outputs[self._of_others] - n, columns[self._of_others])

        row, column = self._others
        is_pair = (row[:, None] == row) & (row > 0) & (column[:, None] >= column)
        first, second = np.nonzero(is_pair)
        of_model = np.sort(np.array(model.function.hessian_pattern), axis=0)[::-1]
        pairs = np.hstack([of_model, [column[first], column[second]]])
        keys, targets = np.unique(pairs[0] * self._n_variables + pairs[1], return_inverse=True)
        self._hessian_pattern = Pattern.of(*np.divmod(keys, self._n_variables))
        self._hessian_targets, of_products = np.split(targets, [of_model.shape[1]])
        self._products = rows.RowProducts(first.copy(), second.copy(), row[first] - 1, of_products)

    @property
    def numbers_per_step(self) -> int:
        """About how many numbers an iteration needs for each step of a trajectory."""
        n_entries = len(self._of_dynamics) + len(self._of_others) + len(self._hessian_targets)
        m = len(self.model.input_scale)
        return 2 * n_entries + (m + 8) * self._n_variables + 16 * len(self.model.tightening)

    def direction(
        self, batch: Batch, variables: Variables, values: Values, state: SolveState
    ) -> Direction:
        steps, n = batch.steps, len(variables.x)
        barrier = batch.barrier_of_rows(state.barrier)
        # The gradient of the cost has the weight h, and that of each row its force.
        forces = np.empty((1 + len(barrier), len(steps.h)))
        forces[0] = steps.h
        terms = rows.RowTerms(barrier, steps.price, steps.price_slope)
        eliminated = rows.Eliminated(force=forces[1:], stiffness=np.empty_like(barrier))
        rows.eliminate_rows(values.rows, variables, terms, eliminated)

        of_dynamics = variables.multiplier * (steps.h * batch.at_steps(state.is_newton))
        weights = np.concatenate([of_dynamics, steps.h[None], variables.z])
        jacobian, curvature = self.model.function.derivatives(values.points, weights)
        slopes = jacobian[self._of_others]
        gradient = np.zeros((self._n_variables, len(steps.h)))
        rows.add_sparse_product(Pattern(*self._others[::-1]), slopes, forces, gradient)
        hessian = np.zeros((len(self._hessian_pattern.rows), len(steps.h)))
        rows.add_entries(self._hessian_targets, curvature, hessian)
        rows.add_row_products(self._products, slopes, eliminated.stiffness, hessian)

        _, terminal_gradient = batch.terminal_cost(variables.x)
        scale = np.concatenate([self.model.input_scale, self.model.state_scale])
        quadratic = QuadraticModel(
            edges=batch.edges,
            h=steps.h,
            theta=steps.theta,
            defects=values.defects,
            jacobian=jacobian[self._of_dynamics],
            jacobian_pattern=self._dynamics_pattern,
            gradient=gradient,
            hessian=hessian,
            hessian_pattern=self._hessian_pattern,
            n_stage_entries=int((self._hessian_pattern.rows < len(scale)).sum()),
            terminal_hessian=2 * batch.trajectories.P,
            terminal_gradient=np.ascontiguousarray(terminal_gradient),
            shift_diagonal=self.model.cost_scale / scale**2,
            state_scale=self.model.state_scale,
        )
        newton, shift = solve_quadratic_model(quadratic, state.damping, state.shift)

        changes = np.zeros_like(forces)
        rows.add_sparse_product(self._others, slopes, newton.change, changes)
        du, dx = newton.change[: len(variables.u)], newton.change[-n:]
        step = Variables(
            du, dx, newton.multiplier - variables.multiplier, *np.empty((4, *barrier.shape))
        )
        reach, slope = np.full((2, len(steps.h)), _TO_BOUNDARY), steps.h * changes[0]
        rows.expand_step(changes[1:], variables, terms, eliminated, step, reach, slope)
        primal_length, dual_length = _TO_BOUNDARY / batch.maxima(reach)
        at_the_end = (terminal_gradient * dx[:, batch.edges[1:] - 1]).sum(axis=0)
        return Direction(
            step=step,
            quadratic=quadratic,
            newton=newton,
            terms=terms,
            shift=shift,
            saving=batch.sums(newton.saving / steps.weight) / batch.trajectories.n_steps,
            slope=batch.sums(slope) + at_the_end,
            primal_length=primal_length,
            dual_length=dual_length,
        )
