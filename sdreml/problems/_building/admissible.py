"""The constraints of a problem, as they bear on a set-point that is still to be found."""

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

# A set-point must lie strictly inside state_bounds, so they are tightened by this fraction.
_TIGHTENING = 2e-6


class Admissible:
    """Tests candidates against `state_bounds` and `constraints`; for a family, at the center."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @cached_property
    def state_box(self) -> Box:
        """The part of the domain that `state_bounds` allow, for the states that are open."""
        parts, domain = self._parts, self._parts.box
        state = np.where(parts.open_states, np.nan, parts.given.state)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the bounds are read again, once xₑ is known
            bounds = read_state_bounds(parts.setting.state_bounds, state)
        if bounds is None:
            return domain
        margin = _TIGHTENING * 2 * np.where(np.isfinite(bounds.scale), bounds.scale, domain.scale)
        low = np.maximum(domain.low, bounds.low + margin)
        high = np.minimum(domain.high, bounds.high - margin)
        # Bounds that miss the domain, or a given state, get their own error later.
        applies = parts.open_states & (low < high)
        return Box(np.where(applies, low, domain.low), np.where(applies, high, domain.high))

    def holds(self, point: SetPoint) -> bool:
        is_inside = np.array_equal(np.clip(point.state, *self.state_box.sides), point.state)
        return is_inside and self._satisfies_constraints(point)

    def _satisfies_constraints(self, point: SetPoint) -> bool:
        """Whether the constraints can be built around `point`. Any error is raised again later."""
        setting = self._parts.setting
        if setting.constraints is None:
            return True
        center = None
        if setting.parameters is not None:
            center = Box(setting.center, setting.center)
            states, controls = Constant("xe", point.state), Constant("ue", point.control)
            point = MovingSetPoint(
                point.state, point.control, point.periodic, states=states, controls=controls
            )
        # Reading a function records it, which a trial must not do to the problem's own parts.
        trial = copy.copy(self._parts)
        trial.witnessed, trial.audited = [], []
        trial.setting = replace(setting, state_bounds=None, parameters=center)
        try:
            build_constraints(trial, point)
        except ValueError:
            return False
        return True
