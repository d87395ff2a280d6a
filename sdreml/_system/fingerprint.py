"""Recognise a problem by its values, since functions cannot be compared."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils import Array, brief, or_nan
from .._utils.linalg import distinct, matvec
from .function_cost import FunctionCost
from .ode import input_box
from .soft import without_price
from .system import System

# The number of states, besides the equilibrium, at which the coefficients are stored.
_N_PROBES = 7


class OtherProblemError(ValueError):
    """A model was given a problem that is not the one it was trained on."""


class Fingerprint(NamedTuple):
    equilibrium: tuple[Array, Array]
    control_bounds: tuple[Array, Array] | None
    periodic: tuple[int, ...]
    parameters: tuple[Array, Array] | None
    state_bounds: tuple[Array, Array] | None
    sampling: dict[str, object] | None
    states: Array
    #: Each coefficient at `states`; a constant one is stored once. If the model is not affine in u,
    #: there is also "rate" under some inputs. A family adds "xe" and "ue". A cost or constraints
    #: that are given as functions add "cost", "constraints" or "soft". An economic problem has
    #: only its "rate", "economic cost", "constraints" and "soft".
    values: dict[str, Array]

    @classmethod
    def of(cls, system: System) -> Fingerprint:
        sampling, system = system.timing.describe(), system.unsampled
        states = np.vstack([system.equilibrium_row, system.row_box.probes(_N_PROBES)])
        return cls(
            equilibrium=(system.set_point.state, system.set_point.control),
            control_bounds=system.actuator.sides,
            periodic=system.set_point.periodic,
            parameters=system.parameters.sides if system.parameters else None,
            state_bounds=system.state_bounds,
            sampling=sampling,
            states=states,
            values=_values(system, states),
        )

    def check(self, system: System) -> None:
        if difference := self._first_difference(system):
            raise OtherProblemError(
                f"problem differs from the one that this model was trained on: {difference}. "
                "Pass the original problem, or train the model again."
            )

    def _first_difference(self, system: System) -> str | None:
        timing, system = system.timing, system.unsampled
        if not timing.matches(self.sampling):
            return f"its sampling is {timing.describe()}, not {self.sampling}"
        sizes = tuple(len(part) for part in self.equilibrium)
        if sizes != (system.n_states, system.n_controls):
            return f"it has {system.n_states} states and {system.n_controls} inputs, not {sizes}"
        if self.periodic != system.set_point.periodic:
            return f"periodic is {system.set_point.periodic}, not {self.periodic}"
        old = np.ravel(self.parameters or [])
        new = np.ravel(system.parameters.sides if system.parameters else [])
        if old.shape != new.shape or _differs(old, new).any():
            return f"parameters is {brief(new)}, not {brief(old)}"
        unlimited = np.outer([-np.inf, np.inf], np.ones(sizes[1]))
        pairs = {
            "equilibrium": (self.equilibrium, (system.set_point.state, system.set_point.control)),
            "control_bounds": (self.control_bounds, system.actuator.sides),
        }
        if system.is_economic and system.parameters is not None:
            del pairs["equilibrium"]  # it comes from a fit, and follows from the rest
        for name, both in pairs.items():
            old, new = (np.concatenate(sides or unlimited) for sides in both)
            if _differs(old, new).any():
                return f"{name} is {brief(new)}, not {brief(old)}"
        old, new = (np.ravel(sides or []) for sides in (self.state_bounds, system.state_bounds))
        if old.shape != new.shape or _differs(old, new).any():
            return f"state_bounds is {brief(new)}, not {brief(old)}"
        values = _values(system, self.states)
        for name in ("constraints", "soft"):
            if np.shape(self.values.get(name, ())) != np.shape(values.get(name, ())):
                return "it has other constraints"
        if ("economic cost" in values) != ("economic cost" in self.values):
            return "only one of the two has an economic cost"
        for name in sorted({*values, *self.values}):
            old, new = np.broadcast_arrays(self.values.get(name, 0.0), values.get(name, 0.0))
            if (
                name == "A"
                and system.coefficients.is_factorized
                and self._has_same_rates(old, new, system)
            ):
                continue
            for state, i, j in np.argwhere(_differs(old, new))[:1]:
                where = f"{name}[{i}, {j}] at x = {brief(self.states[state])}"
                return f"{where} is {new[state, i, j]:.9g}, not {old[state, i, j]:.9g}"
        return None

    def _has_same_rates(self, old: Array, new: Array, system: System) -> bool:
        """Compare A(x)·e, which unlike A(x) does not depend on the method of differentiation."""
        offset = system.set_point.offset(self.states)
        return not _differs(matvec(old, offset), matvec(new, offset)).any()


def _values(system: System, states: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        terms = system.coefficients
        values = {term.name: np.array(distinct(or_nan(term, term.shape, states))) for term in terms}
        control = system.set_point.control * (not system.is_economic)
        inputs = input_box(system.limits, control).probes(len(states))
        if system.constraints is not None and system.constraints.function is not None:
            values["constraints"] = system.constraints.values(states, inputs)[..., None]
        if (soft := system.soft) is not None:
            weights = np.broadcast_arrays(
                soft.rows.values(states, inputs), soft.linear, soft.quadratic
            )
            values["soft"] = np.stack(weights, axis=-1)
        if (economics := system.economics) is not None:
            # The other terms depend on how the best steady state was computed.
            rates = or_nan(system.dynamics.rates, (system.n_states,), states, inputs)
            own = {"rate": rates, "economic cost": or_nan(economics.cost, (1,), states, inputs)}
            kept = {name: values[name] for name in ("constraints", "soft") if name in values}
            return kept | {name: part[..., None] for name, part in own.items()}
        if isinstance(cost := without_price(system.running_cost), FunctionCost):
            values["cost"] = or_nan(cost, (), states, inputs)[:, None, None]
        if not system.dynamics.is_affine:
            rates = or_nan(system.dynamics.rates, (system.n_states,), states, inputs)
            values["rate"] = rates[..., None]
        if system.parameters is not None:
            values["xe"] = system.set_point.state_at(states)[..., None]
            values["ue"] = system.set_point.control_at(states)[..., None]
    return values


def _differs(old: Array, new: Array) -> Array:
    """Mark the entries that differ by more than rounding on another machine could explain.

    The tolerance is loose because finite differences magnify rounding errors.
    """
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return ~np.isclose(new, old, rtol=1e-7, atol=1e-9 * size, equal_nan=True)
