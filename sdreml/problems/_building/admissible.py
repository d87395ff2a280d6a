"""Test candidate set-points against the constraints, during the search for an equilibrium."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._system import Box, SetPoint
from ..._system.coefficient import Constant
from ..._system.parameters import MovingSetPoint
from .._reading.boxes import read_state_bounds
from .constraints import build_constraints
from .parts import Parts

# An equilibrium that is this fraction inside every limit is preferred to one on a limit.
_TIGHTENING = 2e-6


class Admissible:
    """Tests candidates against `state_bounds` and `constraints`; in a family, at the central p."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @cached_property
    def state_box(self) -> Box:
        """The domain, intersected with `state_bounds` for the states that are to be solved for."""
        parts, domain = self._parts, self._parts.box
        state = np.where(parts.unknown_states, np.nan, parts.given.state)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the bounds are read again, once xₑ is known
            bounds = read_state_bounds(parts.setting.state_bounds, state)
        if bounds is None:
            return domain
        tightening = (
            _TIGHTENING * 2 * np.where(np.isfinite(bounds.scale), bounds.scale, domain.scale)
        )
        low = np.maximum(domain.low, bounds.low + tightening)
        high = np.minimum(domain.high, bounds.high - tightening)
        # Bounds that exclude the whole domain, or a given state, are reported later.
        applies = parts.unknown_states & (low < high)
        return Box(np.where(applies, low, domain.low), np.where(applies, high, domain.high))

    def holds(self, point: SetPoint) -> bool:
        is_inside = np.array_equal(np.clip(point.state, *self.state_box.sides), point.state)
        return is_inside and self._satisfies_constraints(point)

    def _satisfies_constraints(self, point: SetPoint) -> bool:
        """Whether `point` is strictly inside the constraints. Any error is raised again later."""
        setting = self._parts.setting
        if setting.constraints is None:
            return True
        center = None
        if setting.parameters is not None:
            center = Box(setting.center, setting.center)
            states, controls = Constant("xe", point.state), Constant("ue", point.control)
            point = MovingSetPoint(
                point.state,
                point.control,
                point.periodic,
                states=states,
                controls=controls,
                n_parameters=len(setting.center),
            )
        # Reading a function registers it in the parts, so a trial must work on a copy.
        trial = copy.copy(self._parts)
        trial.witnessed, trial.audited = [], []
        trial.setting = replace(setting, state_bounds=None, parameters=center)
        try:
            constraints = build_constraints(trial, point)
        except ValueError:
            return False
        return constraints is None or bool((constraints.clearance > _TIGHTENING / 2).all())
