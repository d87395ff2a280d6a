"""The settings of the solver. docs/method.md says how each enters the algorithm."""

from dataclasses import dataclass

#: The default constraint tightening of labels, as a fraction of each constraint's range.
DEFAULT_TIGHTENING = 2e-2


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    # The interior-point method, on one grid. Costs are fractions of the trajectory's own.

    #: A solve has converged when Newton's step would save less than this.
    tolerance: float = 1e-6
    #: The iterations from a guess to the last grid, and those on any one grid.
    max_iterations: int = 500
    iterations_per_grid: int = 60
    #: A solve that rounding or a kink has brought to a halt counts as converged within this.
    acceptable_tolerance: float = 1e-4
    #: The first barrier parameter, from a rough guess and from the solution on another grid.
    cold_barrier: float = 0.2
    warm_barrier: float = 1e-4
    #: Whether the Hessian has the curvature of the dynamics. If not, the method is Gauss–Newton.
    exact_hessian: bool = True

    # The search, on coarse grids.

    #: The mesh monitor that one step holds. Costs are then accurate to about 1 %.
    coarse_spacing: float = 0.45
    coarse_tolerance: float = 1e-3
    #: A trajectory gets a new grid, and more time if it needs it, after so many iterations.
    iterations_per_round: int = 40
    max_rounds: int = 12

    # The refinement.

    #: The mesh monitor that one step holds before any step is halved.
    fine_spacing: float = 0.35
    max_bisections: int = 5

    # Constraints.

    #: The price ρ of a violation by one range, in typical running costs.
    price: float = 1e4
    #: The same for a tightened state constraint in the problem that labels solve. Across the
    #: tightening, it rises by `label_rise` times that.
    label_price: float = 30.0
    label_rise: float = 30.0
    #: The barrier parameter there, as a fraction of the running cost.
    label_barrier: float = 3e-3
