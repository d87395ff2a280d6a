"""Systems made from another: a family's member for a fixed p, and the one with the posed cost."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._utils import Array
from ..riccati._care import solve_stack
from ..riccati._cross import gain_of
from .coefficient import as_constant
from .cost import Cost, running_cost
from .function_cost import FunctionCost
from .linearization import Linearization
from .lqr import Lqr, ScheduledLqr
from .parameters import MemberDynamics, Table, holding, with_parameters
from .region import Box, SetPoint
from .riccati_terms import Coefficients
from .sampled.system import sample, with_plant
from .soft import with_price, without_price
from .system import System


def member(family: System, p: Array) -> System:
    """Return the problem with its parameters fixed at p."""
    if family.plant is not None:
        return sample(member(family.plant, p), replace(family.flow.sampling, preview=0))
    n, source = family.n_states, family.source
    equilibria = family.set_point.equilibria(np.concatenate([family.set_point.state, p])[None])
    set_point = SetPoint(
        state=equilibria[0, :n].copy(),
        control=family.set_point.control_at(equilibria)[0].copy(),
        periodic=family.set_point.periodic,
    )
    whole = family.coefficients
    terms = replace(
        whole,
        A=holding(whole.A, p),
        B=as_constant(holding(whole.B, p), n),
        Q=holding(whole.Q, p),
        R=holding(whole.R, p),
        N=None if whole.N is None else holding(whole.N, p),
    )
    if isinstance(smooth := without_price(family.running_cost), FunctionCost):
        cost: Cost = smooth.holding(p, set_point)
    else:
        cost = running_cost(terms.Q, terms.R, terms.N, set_point, family.dynamics.steps, n)
    nominal = family.lqr.nominal
    if source.refusal is None:
        nominal = family.coefficients.lqr(equilibria, family.domain.scale)
    return replace(
        family,
        dynamics=MemberDynamics(family.dynamics.steps, family.dynamics, p),
        running_cost=with_price(cost, family.soft and family.soft.holding(p, set_point)),
        economics=family.economics and family.economics.holding(p, set_point),
        constraints=family.constraints and family.constraints.holding(p, set_point),
        coefficients=terms,
        set_point=set_point,
        parameters=None,
        lqr=Lqr(nominal, set_point),
        source=replace(source, audit=source.audit.on_rows(partial(with_parameters, p=p))),
    )


def scheduled_lqr(lqr: Lqr, coefficients: Coefficients, domain: Box, parameters: Box) -> Lqr:
    """Return the gain-scheduled LQR, given the LQR at the centre of the parameter box."""
    return ScheduledLqr(
        nominal=lqr.nominal,
        set_point=lqr.set_point,
        parameters=parameters,
        table=Table(partial(_stacked_lqr, coefficients, lqr.set_point)),
        solve=partial(_lqr_at, coefficients, lqr.set_point, domain.scale),
    )


def _lqr_at(terms: Coefficients, set_point: SetPoint, scale: Array, p: Array) -> Linearization:
    return terms.lqr(set_point.equilibria_at(p[None]), scale)


def _stacked_lqr(coefficients: Coefficients, set_point: SetPoint, p: Array) -> Array:
    """Return P stacked above the gain, for each p."""
    equilibria = set_point.equilibria_at(p)
    A, B, Q, R = coefficients.at(equilibria)
    N = None if coefficients.N is None else coefficients.N(equilibria)
    P, _ = solve_stack(A, B, Q, R, N=N)
    return np.concatenate([P, gain_of(P, B, R, N=N)], axis=1)


def as_posed(system: System) -> System:
    """Return the system whose running cost is ℓ − ℓₑ, for costs over a finite time."""
    model = system.unsampled
    if model.economics is None:
        return system
    cost = with_price(model.economics.posed(model.layout.n_columns), model.soft)
    posed = replace(model, running_cost=cost)
    return posed if system.plant is None else with_plant(system, posed)
