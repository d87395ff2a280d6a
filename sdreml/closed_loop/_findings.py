"""The notes of an evaluation: its findings, in words."""

from collections.abc import Iterator, Mapping

import numpy as np

from .._loops.horizon import default_horizon
from .._loops.outcome import Outcome, total_costs
from .._system import System
from .._utils import Array, brief
from ._experiment import Experiment, PolesAtLimit
from ._report import Evaluation
from ._statistics import domain_excursions
from ._table import LABELS, Remark, list_violations

# A cost ratio below this is within the integrator's error at its rough tolerance.
_SAME_COST = 1.003
_POOR_R2, _POOR_COST = 0.7, 1.05
# The smallest offset or chatter that is reported, in half-widths of the domain.
_NOTICEABLE = 1e-3
# In half-widths of the domain.
_ROUNDING_OF_SET_POINT = 1e-9


def about_equilibrium(
    system: System, result: Evaluation, equilibrium_input: Array, experiment: Experiment
) -> Iterator[str]:
    tolerance = 1e-7 / default_horizon(system)
    where = f" at p = {brief(result.worst_pole_parameters)}" * bool(system.parameters)
    if result.spectral_abscissa > tolerance:
        is_timing = (experiment.sample_time or experiment.delay) and result.max_delay > 0
        yield (
            f"The equilibrium is unstable under this controller{where}: the closed loop has an "
            f"eigenvalue with real part {result.spectral_abscissa:+.3g}."
            + " It would be stable with a shorter sample_time or delay."
            * bool(is_timing)
        )
    elif not result.spectral_abscissa < -tolerance:
        yield "The linearisation does not show that the equilibrium is asymptotically stable."
    typical = np.abs(system.lqr.nominal.gain) @ system.domain.scale + np.abs(
        system.set_point.control
    )
    input_error = np.abs(equilibrium_input - system.set_point.control)
    if (input_error > 1e-5 * typical).any():
        yield (
            f"At xₑ the controller misses uₑ by {input_error.max():.3g}, so the closed loop may "
            "have a steady-state offset."
        )


def about_set_point(system: System, sides: PolesAtLimit | None) -> Iterator[str]:
    state, control = system.unsampled.set_point.state, system.set_point.control
    if control.any() and system.parameters is None:
        yield Remark(
            f"The set-point is x = {brief(state)}, with steady-state input uₑ = {brief(control)}."
        )
    if sides is None:
        return
    saturated = (
        f"it is {sides.saturated:+.3g}" if np.isfinite(sides.saturated) else "all modes oscillate"
    )
    text = (
        f"u[{sides.input}] is at its limit in steady state, so the closed loop has no single "
        "linearisation. Where the input is unsaturated, the leading pole is "
        f"{sides.unsaturated:+.3g}, and the stability margins are for that side. Where it is "
        f"saturated, {saturated}."
    )
    if not sides.is_reached:
        text += " The domain has no initial state on that side, but noise may push the state there."
    yield Remark(text) if sides.saturated < 0 else text


def about_offset_and_chatter(system: System, result: Evaluation) -> Iterator[str]:
    """Report the offset and chatter of trajectories that neither diverge nor converge."""
    for sizes, sentence in (
        (result.remaining_offset, "An offset remains: x[{}] ends up to {:.3g} from its set-point"),
        (result.remaining_chatter, "Chatter remains: x[{}] still oscillates by up to ±{:.3g}"),
    ):
        fractions = sizes / system.unsampled.domain.scale
        if fractions.max() > _NOTICEABLE:
            state = int(fractions.argmax())
            yield (
                f"{sentence.format(state, sizes[state])}, which is {fractions[state]:.1%} of "
                "the domain's half-width."
            )


def about_transients(system: System, outcome: Outcome) -> Iterator[str]:
    """Report the trajectories whose time ran out while they still approached the set-point."""
    is_cut = outcome.cut_short & ~outcome.settled
    if is_cut.any():
        yield (
            f"From {is_cut.sum()} of {len(is_cut)} initial states the closed loop was still in a "
            f"transient at t = {outcome.end_time[is_cut].max():.3g}, up to "
            f"{system.scales.distance(outcome.ends[is_cut]).max():.1%} of the domain's half-width "
            "from the set-point. These count as not stabilised. Pass a longer t_final."
        )


def about_economics(system: System) -> Iterator[str]:
    if (economics := system.unsampled.economics) is None:
        return
    yield (
        "The cost is economic: it is the integral of ℓ less its least steady value, and can be "
        "negative. So the table gives differences from the optimal cost."
    )
    if economics.offset > _ROUNDING_OF_SET_POINT:
        yield (
            "The set-point is a fitted function of p. At the values tested, its offset from the "
            f"best steady state is at most {economics.offset:.1g} half-widths of the domain, which "
            f"changes ℓ by {economics.excess_steady_cost:.1g}."
        )


def about_soft_constraints(result: Evaluation) -> Iterator[str]:
    worst = result.soft_violations.max(axis=0, initial=0.0)
    if violated := list_violations(result.soft_constraint_names, worst):
        yield f"Soft constraints, whose price is in the cost: the controller passes {violated}."


def about_search(result: Evaluation, ratio: float) -> Iterator[str]:
    """`ratio` is the worst cost over the optimum, or for an economic cost their difference."""
    initial_state = brief(result.worst_start, 3)
    if np.isnan(ratio):
        yield "The search found no feasible trajectory, and so has no cost to compare with."
    elif np.isinf(ratio):
        yield (
            "The search found a feasible initial state from which the closed loop does not "
            f"converge: {initial_state}."
        )
    elif result.is_economic:
        yield Remark(
            f"The worst initial state that the search found is {initial_state}. From it, the cost "
            f"is {ratio:.4g} above the optimum."
        )
    else:
        text = (
            f"The worst initial state that the search found is {initial_state}. From it, the "
            f"cost is {ratio:.4g} times the optimum."
        )
        yield text if ratio > _POOR_COST else Remark(text)


def about_convergence(result: Evaluation, outcome: Outcome) -> Iterator[str]:
    """Report the initial states with a feasible trajectory where the law or the solver failed."""
    if result.feasible is None:
        return
    total = len(result.starts)
    not_converged = result.feasible & ~outcome.settled & ~outcome.cut_short
    if not_converged.any():
        yield (
            f"The closed loop does not converge from {not_converged.sum()} of {total} initial "
            "states, although a feasible trajectory was found from each. One is "
            f"x = {brief(result.starts[not_converged][0])}."
        )
    if unsolved := (result.feasible & np.isnan(result.excess_costs)).sum():
        yield (
            f"No optimum was found from {unsolved} initial states that the controller or a "
            "baseline stabilises. The ratios to the optimal cost leave them out."
        )


def about_lqr(system: System, outcomes: Mapping[str, Outcome]) -> Iterator[str]:
    if "lqr" not in outcomes:
        return
    cost, lqr_cost = (total_costs(system, outcomes[name]) for name in ("controller", "lqr"))
    both = np.isfinite(cost) & np.isfinite(lqr_cost) & (lqr_cost > 0) & outcomes["lqr"].kept
    ratio = np.median(cost[both] / lqr_cost[both]) if both.any() else 1.0
    if ratio > _SAME_COST and system.is_economic:
        excess = np.median(cost[both] - lqr_cost[both])
        yield f"The controller costs more than LQR: by {excess:.3g}, in the median."
    elif ratio > _SAME_COST:
        yield f"The controller costs more than LQR: {ratio:.3f} times as much, in the median."


def about_domain(system: System, initial_states: Array, outcome: Outcome) -> Iterator[str]:
    beyond = domain_excursions(system, outcome, initial_states)
    # A trajectory that does not converge can go anywhere, so it says nothing about the domain.
    of_converged = beyond * outcome.settled[:, None]
    if of_converged.any():
        row, state = np.unravel_index(np.abs(of_converged).argmax(), of_converged.shape)
        reached = (outcome.highest if of_converged[row, state] > 0 else outcome.lowest)[row, state]
        low, high = (side[state] for side in system.domain.sides)
        yield Remark(
            f"{beyond.any(axis=1).mean():.0%} of the trajectories leave the domain. Among those "
            f"that converge, x[{state}] goes furthest: to {reached:.4g}, where the domain is "
            f"[{low:.4g}, {high:.4g}]. Make sure that the model is valid there."
        )


def about_inputs(result: Evaluation) -> Iterator[str]:
    """Report inputs with a poor r². The pooled r² hides those whose values are small."""
    poor = np.flatnonzero(result.control_r2_by_input < min(_POOR_R2, result.control_r2 - 0.2))
    # A near-optimal law need not agree with SDRE.
    if poor.size and not result.worst_optimal_cost_ratio < _POOR_COST:
        listed = ", ".join(f"u[{i}]: {result.control_r2_by_input[i]:.3g}" for i in poor)
        yield f"Some inputs have a poor r² to SDRE, which the pooled r² hides: {listed}."


def about_gaps(
    result: Evaluation, outcomes: Mapping[str, Outcome], has_scores: bool
) -> Iterator[str]:
    """Report what could not be computed."""
    if has_scores and np.isnan(result.control_r2):
        yield (
            "There is no r²: the controller fails at some states of the domain, or SDRE fails at "
            "all of them."
        )
    if "sdre" in outcomes and not outcomes["sdre"].settled.any():
        yield Remark(
            "SDRE stabilises no initial state by t_final, so there are no ratios to its cost."
        )
    for name, outcome in outcomes.items():
        if outcome.undecided.any():
            yield (str if name == "controller" else Remark)(
                f"{outcome.undecided.sum()} simulations with {LABELS.get(name, 'the controller')} "
                "were stopped because the integrator made too little progress. They count as not "
                "stabilised. Use simulate to examine them."
            )
