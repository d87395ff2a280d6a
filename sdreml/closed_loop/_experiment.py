"""The conditions under which an evaluation tests each law, and the resulting row of the report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._loops.driver import FINE, ROUGH
from .._loops.ensemble import run_ensemble
from .._loops.feedback import Feedback, SDREFeedback
from .._loops.horizon import default_horizon
from .._loops.outcome import Outcome, total_costs
from .._loops.timing import read_timing
from .._system import System
from .._utils import Array
from .._utils.scores import pooled_r2
from ..sdre._stack import solve_states
from ._report import Evaluation
from ._statistics import (
    cost_differences,
    cost_ratios,
    domain_excursions,
    fraction,
    lower_bound,
    offsets_and_amplitudes,
)
from ._variants import variant_for

# The number of values of p, besides the centre and the corners, at which the closed loop is
# linearised. Each stability margin takes a scan, so those are computed for the first few only.
_N_SURVEYED, _N_FOR_MARGINS = 100, 9


class SDRESample(NamedTuple):
    """SDRE's control at test states, and the linear law that fits it best at others."""

    states: Array
    controls: Array
    linear_gain: Array
    n_drawn: int
    n_failed: int

    @classmethod
    def draw(cls, system: System, n_samples: int, rng: np.random.Generator) -> SDRESample:
        states = system.row_box.uniform(n_samples + max(n_samples, 4 * system.n_states), rng)
        parts, failures = solve_states(system, states, ["control"])
        solved = np.flatnonzero(~np.isnan(parts["control"][:, 0]))
        test, train = solved[solved < n_samples], solved[solved >= n_samples]
        offsets = system.set_point.offset(states[train]) / system.domain.scale
        feedback = system.set_point.control_at(states[train]) - parts["control"][train]
        return cls(
            states=states[test],
            controls=system.actuator.clip(parts["control"][test]),
            linear_gain=np.linalg.lstsq(offsets, feedback, rcond=None)[0].T / system.domain.scale,
            n_drawn=len(states),
            n_failed=len(failures),
        )

    def scores(self, law: Feedback) -> tuple[float, Array]:
        """Return the pooled r² of a law, and that of each input."""
        if not len(self.states):
            return np.nan, np.full(self.controls.shape[1], np.nan)
        is_sdre = isinstance(law, SDREFeedback)
        predicted = self.controls if is_sdre else law.control_or_nan(self.states)
        by_input = [pooled_r2(*pair) for pair in zip(self.controls.T, predicted.T)]
        return pooled_r2(self.controls, predicted), np.array(by_input)


class PolesAtLimit(NamedTuple):
    """The leading poles on each side of a limit that an input is at in steady state."""

    input: int
    unsaturated: float
    saturated: float
    #: Whether the domain has initial states on the side where the input is saturated.
    is_reached: bool


class LocalResults(NamedTuple):
    """The fields of an Evaluation that come from the closed loop linearised at the set-point."""

    spectral_abscissa: float
    worst_pole_parameters: Array
    worst_offset: float
    worst_offset_parameters: Array
    max_sample_time: float
    max_delay: float
    #: None unless an input is at a limit in steady state.
    sides: PolesAtLimit | None


@dataclass(frozen=True, eq=False)
class Experiment:
    """The plant, timing and accuracy with which every law of an evaluation is simulated."""

    #: The problem, with the plant's dynamics.
    system: System
    t_final: float | None
    sample_time: float | None
    delay: float | None
    is_precise: bool

    def tolerance(self, law: Feedback) -> float:
        return FINE if self.is_precise and not law.is_slow else ROUGH

    def run(self, law: Feedback, initial_states: Array, *, keep_paths: bool = False) -> Outcome:
        clock = read_timing(law, self.sample_time, self.delay)
        return run_ensemble(
            self.system,
            law,
            initial_states,
            self.t_final,
            self.tolerance(law),
            keep_paths=keep_paths or self.system.soft is not None,
            timing=clock,
        )

    @np.errstate(all="ignore")
    def local_results(self, law: Feedback) -> LocalResults:
        system = self.system
        p = system.parameters.survey(_N_SURVEYED) if system.parameters else np.empty((1, 0))
        equilibria = system.set_point.equilibria_at(p)
        # A safety filter would act on one side of a set-point that lies on a limit.
        loops = variant_for(system).linearize(system, law.unfiltered, equilibria)
        clock = read_timing(law, self.sample_time, self.delay)
        poles = np.array([loop.leading_pole(clock) for loop in loops])
        sides = None
        for i, (loop, state) in enumerate(zip(loops, system.layout.split(equilibria)[0])):
            if not np.isnan(saturated := loop.saturated_pole()):
                box = system.unsampled.domain
                reach = ((side - state) / box.scale for side in box.sides)
                at_limit = PolesAtLimit(
                    int(np.abs(loop.limit_side).argmax()),
                    poles[i],
                    saturated,
                    loop.can_saturate(*reach),
                )
                poles[i] = max(poles[i], saturated) if at_limit.is_reached else poles[i]
                sides = at_limit if sides is None or saturated > sides.saturated else sides
        offsets = np.array([loop.offset() for loop in loops])
        return LocalResults(
            spectral_abscissa=float(poles.max()),
            worst_pole_parameters=p[poles.argmax()],
            worst_offset=float(offsets.max()),
            worst_offset_parameters=p[offsets.argmax()],
            max_sample_time=float(
                np.min([loop.max_sample_time() for loop in loops[:_N_FOR_MARGINS]])
            ),
            max_delay=float(np.min([loop.max_delay() for loop in loops[:_N_FOR_MARGINS]])),
            sides=sides,
        )

    def row(
        self, outcome: Outcome, local: LocalResults, *, sdre: Outcome | None, best: Array
    ) -> Evaluation:
        """Return one law's results. `best` is the optimal cost from each initial state, or NaN."""
        system, n, initial_states = self.system, self.system.layout.n_plant_states, outcome.starts
        sdre_costs = np.nan * best if sdre is None else np.where(sdre.settled, sdre.cost, np.inf)
        over_sdre = cost_ratios(np.where(outcome.settled, outcome.cost, np.inf), sdre_costs)
        excess = cost_differences(total_costs(system, outcome), best)
        # An economic cost can be negative, so its ratios mean nothing.
        over_optimum = cost_ratios(
            total_costs(system, outcome), np.where(system.is_economic, np.nan, best)
        )
        late_offsets, amplitudes = offsets_and_amplitudes(system, outcome)
        longest_run = float(outcome.end_time[outcome.settled | outcome.finished].max(initial=0))
        row = Evaluation(
            **{name: value for name, value in local._asdict().items() if name != "sides"},
            control_r2=np.nan,
            stabilized_fraction=fraction(outcome.settled),
            stabilized_lower_bound=lower_bound(int(outcome.settled.sum()), len(initial_states)),
            cost_ratio=over_sdre.median,
            worst_cost_ratio=over_sdre.worst,
            cost_ratios=over_sdre.each,
            optimal_cost_ratio=over_optimum.median,
            worst_optimal_cost_ratio=over_optimum.worst,
            optimal_cost_ratios=over_optimum.each,
            optimal_costs=best + system.storage(initial_states),
            excess_cost=excess.median,
            worst_excess_cost=excess.worst,
            excess_costs=excess.each,
            is_economic=system.is_economic,
            saturated_fraction=float(
                outcome.saturated_time.sum() / (outcome.moving_time.sum() or 1)
            ),
            left_domain_fraction=fraction(
                np.count_nonzero(domain_excursions(system, outcome, initial_states), axis=1) > 0
            ),
            remaining_offset=late_offsets.max(axis=0, initial=0),
            remaining_chatter=amplitudes.max(axis=0, initial=0),
            starts=initial_states[:, :n],
            parameters=system.layout.split(initial_states)[2],
            signals=system.layout.signal(initial_states),
            sample_time=system.timing.sample_time,
            t_final=max(self.t_final or default_horizon(system), longest_run),
        )
        if not len(initial_states):
            return row
        ratios = over_optimum.each if np.isfinite(best).any() else over_sdre.each
        ratios = excess.each if system.is_economic else ratios
        worst = np.nan_to_num(ratios, nan=-np.inf).argmax()
        return replace(
            row,
            worst_start=initial_states[worst],
            worst_start_cost_ratio=float(over_optimum.each[worst]),
        )
